//! The unprivileged process: confines itself, and then runs the control API and the proxy.

use std::{
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use keyfence_sandbox::{
    Access, User,
    confine::{landlock, privilege, seccomp},
};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
    sys::{
        prctl,
        resource::{Resource, setrlimit},
        signal::Signal,
        stat::{Mode, umask},
    },
    unistd::{Pid, getppid},
};
use tokio::signal::unix::{SignalKind, signal};

use super::{
    agent::Agent,
    api::{self, Listeners},
    start::{DATA, Start},
};

/// What the C library reads to look up names and users, and what tells the number of processors.
const READABLE: [&str; 11] = [
    "/etc",
    "/lib",
    "/lib64",
    "/usr",
    "/run/systemd",
    "/run/resolvconf",
    "/run/NetworkManager",
    "/var/lib/sss",
    "/proc/self",
    "/sys/fs/cgroup",
    "/dev/urandom",
];

pub fn run(start: Start, listeners: Listeners) -> Result<()> {
    let supervisor = supervisor();
    confine(&start.paths.data(), &start.user, start.root_pid)?;
    // A thread of its own, so that waiting for the disk never delays a sandbox's request.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let agent = Agent::start(start).await?;
        keyfence_sandbox::sys::trim_heap();
        tracing::info!("the agent is ready at {}", agent.paths.socket().display());
        supervisor.inspect(|supervisor| drop(supervisor.send(b"READY=1")));
        let outcome = tokio::select! {
            failed = api::serve(agent.clone(), listeners) => failed,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        };
        agent.stop().await;
        outcome
    });
    runtime.shutdown_timeout(Duration::ZERO);
    outcome
}

fn confine(data: &Path, user: &User, parent: Pid) -> Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    umask(Mode::from_bits_truncate(0o077));

    let none = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none))
        .and_then(|()| mount(Some(data), DATA, none, MsFlags::MS_BIND, none))
        .context("cannot give the agent a mount namespace (see `keyfence doctor`)")?;
    std::env::set_current_dir("/")?;

    privilege::become_user(user)?;
    // Changing user clears this, so it comes after.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(getppid() == parent, "the agent's root process has ended");

    let resolver = Path::new("/etc/resolv.conf")
        .canonicalize()
        .ok()
        .and_then(|file| file.parent().map(Path::to_owned));
    let readable =
        READABLE.map(PathBuf::from).into_iter().chain(resolver).map(|path| (path, Access::Read));
    landlock::restrict(
        &readable.chain([(DATA.into(), Access::Write)]).collect::<Vec<_>>(),
        None,
        true,
    )?;
    Ok(seccomp::restrict_worker()?)
}

/// The socket on which systemd waits to hear that we are ready.
fn supervisor() -> Option<UnixDatagram> {
    let name = std::env::var("NOTIFY_SOCKET").ok()?;
    let address = name
        .strip_prefix('@')
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    let socket = UnixDatagram::unbound().ok()?;
    socket.connect_addr(&address.ok()?).ok().map(|()| socket)
}
