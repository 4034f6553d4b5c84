//! Runs QEMU for a bounded time, and relays its console.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Image;
use crate::verdict::Verdict;

const TIME_LIMIT: Duration = Duration::from_secs(40 * 60);
const MOST_PROCESSORS: usize = 4;
/// An old model, because emulated vector instructions are slower than the plain code they replace.
/// One processor, because a second can run a stale translation of code that the kernel patches
/// when a tracepoint is attached, and the guest then panics on a stray `int3`.
const EMULATION: [&str; 6] = ["-accel", "tcg", "-cpu", "Nehalem", "-smp", "1"];
/// With random addresses the emulator would translate each program anew every time that it runs.
const COMMAND_LINE: &str =
    "console=ttyS0 quiet panic=-1 norandmaps mitigations=off init_on_alloc=0";

/// Boots `kernel`, and fails unless the tests in `image` ran there and passed. Each line of its
/// console is printed after `label`.
pub fn boot(label: &str, kernel: &Path, image: &Image) -> Result<()> {
    let processors = thread::available_parallelism()?.get().min(MOST_PROCESSORS).to_string();
    let kvm = ["-accel", "kvm", "-cpu", "host", "-smp", &processors];
    let mut qemu = Command::new("qemu-system-x86_64")
        .args(if has_kvm() { kvm } else { EMULATION })
        .args(["-m", "4G"])
        .args(["-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio"])
        // With these two, a panic ends QEMU at once.
        .args(["-no-reboot", "-append", COMMAND_LINE])
        .args([Path::new("-kernel"), kernel, Path::new("-initrd"), &image.0])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start qemu-system-x86_64")?;

    let console = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        console.split(b'\n').map_while(Result::ok).try_for_each(|l| sender.send(l))
    });

    let deadline = Instant::now() + TIME_LIMIT;
    let mut verdict = Verdict::default();
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        let line = match lines.recv_timeout(left) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => break,
            Err(RecvTimeoutError::Disconnected) => {
                let status = qemu.wait()?;
                ensure!(status.success(), "QEMU ended with {status}");
                return verdict.conclude();
            }
        };
        let line = String::from_utf8_lossy(&line);
        println!("{label}: {}", line.trim_end());
        verdict.read(line.trim_end());
    }
    qemu.kill()?;
    qemu.wait()?;
    anyhow::bail!("the machine was still running after {} minutes", TIME_LIMIT.as_secs() / 60)
}

/// `/dev/kvm` can exist in a guest whose processor cannot virtualise.
fn has_kvm() -> bool {
    let processor = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    processor.split_whitespace().any(|flag| matches!(flag, "vmx" | "svm"))
        && File::options().read(true).write(true).open("/dev/kvm").is_ok()
}
