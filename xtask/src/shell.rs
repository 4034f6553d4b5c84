//! Runs other programs from the top of the repository, and tells the user what is going on.

use std::env;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Instant;

use anyhow::{Result, ensure};
pub use keyfence_vm_tests::Run;

/// What a command run through sudo keeps of the environment, besides `KEYFENCE_*`.
const KEPT_BY_SUDO: [&str; 3] = ["CI", "RUST_BACKTRACE", "RUST_TEST_THREADS"];

pub fn root() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

pub fn target_folder() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    // `cargo run` sets these for xtask. Inherited, they would make build scripts run again and
    // lend one toolchain's libraries to another.
    for (name, _) in env::vars_os() {
        let of_xtask = ["CARGO_PKG_", "CARGO_MANIFEST_", "LD_LIBRARY_PATH"];
        if of_xtask.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command.current_dir(root());
    command
}

pub fn uid() -> Option<u32> {
    fs::metadata("/proc/self").ok().map(|process| process.uid())
}

/// A command that runs as root: through sudo, unless we are root already.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if uid() == Some(0) {
        return command(program);
    }
    let kept = env::vars()
        .filter(|(name, _)| name.starts_with("KEYFENCE_") || KEPT_BY_SUDO.contains(&name.as_str()));
    let mut sudo = command("sudo");
    sudo.arg("env").args(kept.map(|(name, value)| format!("{name}={value}"))).arg(program);
    sudo
}

/// Whether a command can be started and succeeds. Its output is dropped.
pub fn works(command: &mut Command) -> bool {
    command.stdout(Stdio::null()).stderr(Stdio::null()).status().is_ok_and(|end| end.success())
}

/// The files of the repository that match git pathspecs, new ones included, in order.
pub fn files(pathspecs: &[&str]) -> Result<Vec<String>> {
    let listing = command("git")
        .args(["ls-files", "-z", "--cached", "--others", "--exclude-standard", "--"])
        .args(pathspecs)
        .read()?;
    let present = listing.split_terminator('\0').filter(|file| root().join(file).is_file());
    let mut files: Vec<_> = present.map(String::from).collect();
    files.sort();
    Ok(files)
}

/// Also says how long it is since the first step, so that any log shows where the time went.
pub fn announce(step: &str) {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let seconds = START.elapsed().as_secs();
    eprintln!("\n==> [{}:{:02}] {step}", seconds / 60, seconds % 60);
}

/// Says that this machine cannot do a step. A developer may go on without it, but CI may not.
pub fn skip(what_and_why: &str) -> Result<()> {
    ensure!(env::var_os("CI").is_none(), "CI may not skip {what_and_why}");
    eprintln!("\n!!! SKIPPING {what_and_why}\n");
    Ok(())
}
