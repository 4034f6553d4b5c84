//! Starts a sandbox's first process, from outside.

use std::{
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

pub use crate::starter::INIT_ARGUMENT;
use crate::{
    Container, Context, Result, Spec,
    cgroup::Cgroup,
    channel::Channel,
    starter::{Starter, Waiting},
};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Orders {
    /// Build a sandbox and be its first process. The channels of a spare `/etc` come as descriptors.
    Build(Box<Spec>),
    /// Answer questions about the files of a container, whose process comes as a descriptor.
    Accompany(Container),
}

/// How a launch ended: the sandbox is confined and waits for its command, or it is gone.
pub type Outcome = Result<Ready>;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Ready {
    /// Things that the user should know, such as a granted path that does not exist.
    pub notices: Vec<String>,
    /// The real paths on the host that the sandbox can see.
    pub visible: Vec<PathBuf>,
    /// Those that it can write.
    pub writable: Vec<PathBuf>,
    /// The folders of programs that were made runnable, for `PATH`.
    pub program_folders: Vec<PathBuf>,
}

pub struct Launched {
    pub pid: i32,
    pub pidfd: OwnedFd,
    /// Delivers one [`Outcome`].
    pub outcome: Channel,
    pub slow: SlowToClose,
}

/// Keeps open what would take the sandbox's last process milliseconds to close, and so delay its end: its
/// mounts, and the guard's fanotify group. They lie unread in this socket's queue.
pub struct SlowToClose(Channel);

impl AsFd for SlowToClose {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// What the first process holds for as long as it lives.
pub struct Held<'a> {
    /// The socket on which it serves the [`protocol`](crate::protocol).
    pub listener: BorrowedFd<'a>,
    /// Descriptors that it only keeps open.
    pub anchors: Vec<BorrowedFd<'a>>,
}

/// Starts sandboxes, and keeps what makes the next start quick.
#[derive(Default)]
pub struct Launcher {
    starter: Option<Starter>,
    /// A copy of the last sandbox's `/etc` lies unread in this socket's queue.
    from_last: Option<Channel>,
}

impl Launcher {
    /// Starts a sandbox in `cgroup`. It builds itself while the caller goes on.
    pub fn sandbox(&mut self, spec: Spec, cgroup: &Cgroup, held: Held) -> Result<Launched> {
        let (from_this, to_next) = pair()?;
        let from_last = match self.from_last.replace(from_this) {
            Some(from_last) => from_last,
            None => pair()?.0,
        };
        // It may have been killed while it waited.
        let first = match self.starter.take().map(|starter| starter.fork(cgroup.as_fd())) {
            Some(Ok(first)) => first,
            _ => Starter::new()?.fork(cgroup.as_fd())?,
        };
        order(first, &Orders::Build(spec.into()), &[from_last.as_fd(), to_next.as_fd()], held)
    }

    /// For an idle moment: does what it can of the next launch, once there has been a first.
    pub fn prepare(&mut self) {
        if self.from_last.is_some() && self.starter.is_none() {
            // That launch will try again, and say what is wrong.
            self.starter = Starter::new().ok();
        }
    }
}

/// Starts a single sandbox.
pub fn sandbox(spec: Spec, cgroup: &Cgroup, held: Held) -> Result<Launched> {
    Launcher::default().sandbox(spec, cgroup, held)
}

/// Starts a process that stands in for a first process beside a container, and ends with it.
pub fn companion(
    container: Container,
    pidfd: BorrowedFd,
    cgroup: &Cgroup,
    held: Held,
) -> Result<Launched> {
    order(Waiting::in_cgroup(cgroup.as_fd())?, &Orders::Accompany(container), &[pidfd], held)
}

fn order(
    Waiting { pid, pidfd, channel }: Waiting,
    orders: &Orders,
    of_orders: &[BorrowedFd],
    held: Held,
) -> Result<Launched> {
    let (kept, to_keep) = pair()?;
    let fds = [&[held.listener, to_keep.as_fd()], of_orders, &held.anchors].concat();
    // If this fails the process has died, which the outcome's end of file will show.
    let _ = channel.send_with(orders, &fds);
    Ok(Launched { pid, pidfd, outcome: channel, slow: SlowToClose(kept) })
}

fn pair() -> Result<(Channel, Channel)> {
    Channel::pair().doing("make a socket pair")
}
