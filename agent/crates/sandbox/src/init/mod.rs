//! A sandbox's first process: confines itself, then forks for each request and reaps orphans.

mod command;
mod examine;
mod furnish;
pub mod guard;
mod network;
mod serve;
pub mod transfer;

use std::{
    fs::File,
    io,
    net::{SocketAddr, TcpStream},
    os::{
        fd::{AsFd, OwnedFd},
        unix::{ffi::OsStrExt, net::UnixListener},
    },
    process::ExitCode,
    time::Duration,
};

use nix::{
    sched::{CloneFlags, setns},
    sys::stat::{Mode, umask},
    unistd::{AccessFlags, access, sethostname},
};

use self::{
    examine::Files,
    guard::{Running, Sentry},
    network::Network,
};
pub use crate::pattern::through_env;
use crate::{
    Container, Context, Error, Result, Spec,
    channel::Channel,
    confine::{landlock, privilege, seccomp},
    launch::{Orders, Outcome, Ready},
    rootfs::{self, Spare},
    starter::{self, STARTER_ARGUMENT},
    trust,
};

/// Runs in a process that [`launch`](crate::launch) started.
pub fn main(sentry: Sentry) -> ExitCode {
    match run(sentry) {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) => ExitCode::FAILURE,
    }
}

fn run(sentry: Sentry) -> io::Result<()> {
    let launcher = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
    nix::unistd::dup2_stdin(io::stdout())?;
    let is_starter = std::env::args_os().any(|word| word.as_bytes() == STARTER_ARGUMENT.to_bytes());
    if is_starter && !starter::serve(&launcher)? {
        return Ok(());
    }
    nix::sys::prctl::set_name(c"keyfence-init")?;
    let (orders, fds) = launcher.receive_with::<Orders>()?;
    let mut fds = fds.into_iter();
    let mut next = || fds.next().ok_or(io::ErrorKind::InvalidInput);
    let (listener, to_keep) = (UnixListener::from(next()?), Channel::from(next()?));

    let (mut guard, mut network) = (Running::default(), None);
    let (outcome, container, files) = match orders {
        Orders::Build(spec) => {
            let mounts = File::open("/proc/self/ns/mnt").map(OwnedFd::from);
            let spare = Spare { from_last: next()?.into(), to_next: next()?.into() };
            let outcome = build(&spec, spare, sentry, &mut guard);
            let slow = mounts.iter().chain(&guard.events).map(AsFd::as_fd);
            let _ = to_keep.send_with(&(), &Vec::from_iter(slow));
            (outcome, None, Files::default())
        }
        Orders::Accompany(container) => {
            let pidfd = next()?;
            let outcome = accompany(&container, &pidfd, &mut network);
            (outcome, Some(pidfd), Files::of_container(container))
        }
    };
    launcher.send(&outcome)?;
    drop((launcher, to_keep));
    outcome.map_err(io::Error::other)?;
    let anchors = fds.chain(guard.events).collect();
    serve::serve(listener, (&files, network.as_ref()), container, &guard.processes, anchors)
}

fn build(spec: &Spec, spare: Spare, sentry: Sentry, running: &mut Running) -> Outcome {
    if spec.plan.user.uid == 0 || spec.plan.user.gid == 0 || spec.plan.user.groups.contains(&0) {
        return Err(Error::new("a sandbox never runs as user or group 0"));
    }
    check_capture(spec.canary)?;
    umask(Mode::from_bits_truncate(0o022));
    sethostname(&spec.plan.hostname).doing("set the host name")?;
    let fuse = spec.plan.guard.as_ref().map(guard::open_fuse).transpose()?.flatten();
    let rootfs::Root { rules, mut ready } = rootfs::build(spec, spare)?;
    if let Some(guard) = &spec.plan.guard {
        *running = guard::start(guard, &spec.plan, fuse, sentry)?;
    }
    let workdir = spec.plan.workdir.display();
    std::env::set_current_dir(&spec.plan.workdir).doing(format_args!("enter {workdir}"))?;

    privilege::become_user(&spec.plan.user)?;
    spec.rlimits.apply()?;
    if !landlock::restrict(&rules, Some("/".as_ref()), true)? {
        if !spec.landlock_optional {
            return Err(Error::new(landlock::MISSING));
        }
        ready.notices.push("running without Landlock, as the agent's config allows".to_owned());
    }
    match spec.plan.debuggers {
        true => seccomp::restrict_sandbox_for_debuggers()?,
        false => seccomp::restrict_sandbox()?,
    }
    furnish::furnish(&trust::short_links())
        .pop()
        .map_or(Ok(()), |failure| Err(Error::new(failure)))?;
    // A home that cannot take it costs only the browsers.
    let _ = furnish::add_nss_store();

    let meant_to_write = ready.writable.iter().any(|path| spec.plan.workdir.starts_with(path));
    if meant_to_write && access(".", AccessFlags::W_OK).is_err() {
        let uid = spec.plan.user.uid;
        ready
            .notices
            .push(format!("the sandbox's user (uid {uid}) may not write to {workdir}; see --user"));
    }
    Ok(ready)
}

/// Makes sure that the kernel programs act on this very process. Only they answer with `EPERM`.
fn check_capture(canary: SocketAddr) -> Result<()> {
    match TcpStream::connect_timeout(&canary, Duration::from_secs(1)) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => Ok(()),
        _ => Err(Error::new("the eBPF programs are not in force in the sandbox's cgroup")),
    }
}

/// Takes on a container's view of the files, but stays out of reach of its processes.
fn accompany(container: &Container, pidfd: &OwnedFd, network: &mut Option<Network>) -> Outcome {
    *network = container.network.as_ref().map(Network::open).transpose()?;
    setns(pidfd, CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)
        .doing("enter the container's namespaces")?;
    std::os::unix::fs::chroot(&container.root)
        .and_then(|()| std::env::set_current_dir("/"))
        .doing(format_args!("enter {}", container.root.display()))?;
    privilege::become_user(&container.user)?;
    seccomp::restrict_sandbox()?;
    Ok(Ready::default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_that_the_programs_do_not_act_on_is_noticed() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let canary = listener.local_addr().unwrap();
        assert!(check_capture(canary).is_err());
        drop(listener);
        assert!(check_capture(canary).unwrap_err().to_string().contains("not in force"));
    }
}
