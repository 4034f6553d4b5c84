//! A process that is started ahead of a sandbox, and forks its first process.
//!
//! Loading the executable and making a network namespace take milliseconds, and depend on nothing in a
//! launch. The rest cannot be done ahead: a process joins a cgroup quickly only by being born there, and
//! a copy of the host's mounts would grow stale. Each starter serves one sandbox.

use std::{
    ffi::CStr,
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use crate::{Context, Result, channel::Channel, sys};

/// The argument that makes the executable call [`init::main`](crate::init::main).
pub const INIT_ARGUMENT: &CStr = c"--sandbox-init";
/// Follows that one, for a starter.
pub const STARTER_ARGUMENT: &CStr = c"--starter";

const AHEAD: libc::c_int = libc::CLONE_NEWNET | libc::CLONE_NEWIPC | libc::CLONE_NEWUTS;
const AT_LAUNCH: libc::c_int = libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWCGROUP;
const PATIENCE: Duration = Duration::from_secs(60);

/// A process of ours that waits for its orders, and ends if the channel is closed instead.
pub struct Waiting {
    pub pid: i32,
    pub pidfd: OwnedFd,
    pub channel: Channel,
}

impl Waiting {
    /// One in our own namespaces.
    pub fn in_cgroup(cgroup: BorrowedFd) -> Result<Self> {
        Self::spawn(&[c"keyfence", INIT_ARGUMENT], 0, Some(cgroup)).doing("start a process")
    }

    fn spawn(
        arguments: &[&CStr],
        namespaces: libc::c_int,
        cgroup: Option<BorrowedFd>,
    ) -> io::Result<Self> {
        let ((channel, theirs), null) =
            (Channel::pair()?, File::options().write(true).open("/dev/null")?);
        let (pid, pidfd) =
            sys::spawn_self(arguments, namespaces, cgroup, theirs.as_fd(), null.as_fd())?;
        Ok(Self { pid: pid.as_raw(), pidfd, channel })
    }
}

pub struct Starter(Channel);

impl Starter {
    pub fn new() -> Result<Self> {
        let spawned = Waiting::spawn(&[c"keyfence", INIT_ARGUMENT, STARTER_ARGUMENT], AHEAD, None);
        Ok(Self(spawned.doing("create the sandbox's namespaces")?.channel))
    }

    /// Gives a child of ours that has all of a sandbox's namespaces. It has run no program in `cgroup`,
    /// so the kernel programs have no record of it, and it is no command's ancestor to a policy.
    pub fn fork(self, cgroup: BorrowedFd) -> Result<Waiting> {
        let Self(channel) = self;
        let ask = || {
            channel.limit(PATIENCE)?;
            channel.send_with(&(), &[cgroup])?;
            let (forked, mut fds) = channel.receive_with::<Result<i32, i32>>()?;
            let pid = forked.map_err(io::Error::from_raw_os_error)?;
            io::Result::Ok((pid, fds.pop().ok_or(io::ErrorKind::InvalidData)?))
        };
        let (pid, pidfd) = ask().doing("create the sandbox's namespaces")?;
        Ok(Waiting { pid, pidfd, channel })
    }
}

/// The starter's own side. Returns true in the first process, and false in the starter, which is done.
pub fn serve(launcher: &Channel) -> io::Result<bool> {
    nix::sys::prctl::set_name(c"keyfence-start")?;
    let cgroup = launcher.receive_with::<()>()?.1.pop().ok_or(io::ErrorKind::InvalidInput)?;
    match sys::fork_sibling(AT_LAUNCH, cgroup.as_fd()) {
        Ok(None) => return Ok(nix::unistd::setsid().map(|_| true)?),
        Ok(Some((pid, pidfd))) => {
            launcher.send_with(&Ok::<_, i32>(pid.as_raw()), &[pidfd.as_fd()])?
        }
        Err(error) => launcher.send(&Err::<i32, _>(error.raw_os_error().unwrap_or(libc::EIO)))?,
    }
    Ok(false)
}
