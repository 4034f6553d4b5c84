//! `keyfence doctor`: each thing that the agent needs of the machine, and how to get it.

use std::{path::Path, process::ExitCode};

use anyhow::{Context, Result, bail, ensure};
use keyfence_api::Paths;
use keyfence_capture::{BTF_PATH, Capture};
use keyfence_cli::output::{Tone, paint, say};
use keyfence_daemon::Config;
use keyfence_sandbox::{cgroup::Hierarchy, sys, trust};
use nix::{
    sys::{
        fanotify::{EventFFlags, Fanotify, InitFlags},
        utsname::uname,
    },
    unistd::Uid,
};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

struct Check {
    name: &'static str,
    /// Whether the agent cannot do without it.
    needed: bool,
    finding: Result<String>,
    remedy: &'static str,
}

pub fn run(paths: &Paths) -> ExitCode {
    let config = Config::load(paths);
    let landlock_needed = !config.as_ref().is_ok_and(|config| config.allow_missing_landlock);
    let need = |name, finding, remedy| Check { name, needed: true, finding, remedy };
    let want = |name, finding, remedy| Check { name, needed: false, finding, remedy };
    let checks = [
        need("kernel", kernel(), "boot Linux 6.1 or later"),
        need("BTF", exists(BTF_PATH), "use a kernel built with CONFIG_DEBUG_INFO_BTF=y"),
        need("cgroup2", cgroups(), "mount -t cgroup2 none /sys/fs/cgroup"),
        need(
            "namespaces",
            namespaces(),
            "use a kernel built with CONFIG_NAMESPACES and each kind of namespace",
        ),
        need(
            "seccomp",
            exists("/proc/sys/kernel/seccomp"),
            "use a kernel built with CONFIG_SECCOMP_FILTER=y",
        ),
        Check {
            needed: landlock_needed,
            ..need("Landlock", landlock(), "add `landlock` to `lsm=` on the kernel's command line")
        },
        need(
            "eBPF",
            ebpf(),
            "run as root, outside any container, on a kernel with CONFIG_CGROUP_BPF and CONFIG_BPF_EVENTS",
        ),
        need(
            "config",
            config.map(|_| paths.config.display().to_string()),
            "mend or remove the file",
        ),
        want(
            "guard",
            guard(),
            "load the `fuse` module, on a kernel with CONFIG_FANOTIFY_ACCESS_PERMISSIONS; or use --no-guard",
        ),
        want("CA roots", roots(), "install the ca-certificates package"),
        want(
            "limits",
            controllers(),
            "for --memory and --pids, boot with systemd.unified_cgroup_hierarchy=1",
        ),
    ];
    for Check { name, needed, finding, remedy } in &checks {
        match finding {
            Ok(detail) => say!("{}    {name:<11}{detail}", paint(Tone::Good, "ok")),
            Err(error) => {
                let verdict =
                    if *needed { paint(Tone::Bad, "FAIL") } else { paint(Tone::Warning, "warn") };
                say!("{verdict}  {name:<11}{error:#}\n{:17}remedy: {remedy}", "");
            }
        }
    }
    ExitCode::from(u8::from(checks.iter().any(|check| check.needed && check.finding.is_err())))
}

fn kernel() -> Result<String> {
    let release = uname()?.release().to_string_lossy().into_owned();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    ensure!(version >= OLDEST_KERNEL, "Linux {release} is too old");
    Ok(format!("Linux {release}"))
}

fn exists(path: &str) -> Result<String> {
    ensure!(Path::new(path).exists(), "{path} is missing");
    Ok(path.to_owned())
}

fn cgroups() -> Result<String> {
    Ok(Hierarchy::find()?.path().display().to_string())
}

fn namespaces() -> Result<String> {
    let kinds = ["mnt", "pid", "net", "ipc", "uts", "cgroup"];
    kinds.iter().try_for_each(|kind| exists(&format!("/proc/self/ns/{kind}")).map(drop))?;
    Ok(kinds.join(", "))
}

fn landlock() -> Result<String> {
    Ok(format!("version {}", sys::landlock_version().context("it is missing or switched off")?))
}

fn ebpf() -> Result<String> {
    if !Uid::effective().is_root() {
        bail!("only root can load the programs");
    }
    Capture::load()?;
    Ok("the programs pass the verifier".to_owned())
}

fn guard() -> Result<String> {
    ensure!(Uid::effective().is_root(), "only root can try what the guard needs");
    std::fs::File::open("/dev/fuse").context("cannot open /dev/fuse")?;
    Fanotify::init(InitFlags::FAN_CLASS_CONTENT, EventFFlags::O_RDONLY)
        .context("cannot use fanotify")?;
    Ok("FUSE and fanotify".to_owned())
}

fn roots() -> Result<String> {
    Ok(trust::system_bundle().context("there is no system bundle")?.display().to_string())
}

fn controllers() -> Result<String> {
    let hierarchy = Hierarchy::find()?;
    for controller in ["memory", "pids"] {
        ensure!(hierarchy.has_controller(controller), "cgroup2 has no {controller} controller");
    }
    Ok("memory and pids controllers".to_owned())
}
