//! The part of the agent that stays root.
//!
//! It sees no traffic and holds no secret. It takes [`Request`]s from the unprivileged worker, and
//! does not take the worker's word for who is asking: a request made for a caller comes with that
//! caller's connection, which the kernel vouches for.

mod files;
mod leftovers;
mod protocol;
mod sandboxes;

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    path::PathBuf,
};

use anyhow::{Context, Result, ensure};
use keyfence_capture::Capture;
use keyfence_sandbox::{User, cgroup::Hierarchy, channel::Channel, sys, trust};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        signal::{SigSet, Signal, kill},
        signalfd::{SfdFlags, SignalFd},
        wait::{Id, WaitPidFlag, waitid, waitpid},
    },
    unistd::Pid,
};
pub use protocol::{FileAction, Handles, Reply, Request, SandboxId};

use crate::sandboxes::Sandboxes;

/// How long to be idle before preparing the next launch, so as to take no time from this one: after a
/// sandbox has started, and after one has ended.
const IDLE_MILLISECONDS: (u16, u16) = (100, 3);

pub struct Settings {
    /// For what ends with the machine: sockets, trust stores and records of running sandboxes.
    pub run: PathBuf,
    /// Where it notes which files their owners have let the agent use.
    pub consents: PathBuf,
    /// Folders that no sandbox may see.
    pub hidden: Vec<PathBuf>,
    /// Files that no sandbox may change.
    pub frozen: Vec<PathBuf>,
    /// Holds the sandboxes' temporary files. Only root may enter it.
    pub scratch: PathBuf,
    /// The group whose members may use the agent.
    pub group: Option<u32>,
    pub landlock_optional: bool,
}

pub struct Warden {
    sandboxes: Sandboxes,
}

impl Warden {
    /// Loads the kernel programs, and takes over the sandboxes of an earlier agent.
    pub fn start(settings: Settings) -> Result<Self> {
        let hierarchy = Hierarchy::find()?;
        let capture = Capture::load()?;
        // Parsing the kernel's types took megabytes.
        sys::trim_heap();
        Ok(Self { sandboxes: Sandboxes::adopt(settings, hierarchy, capture)? })
    }

    /// Serves the worker until it goes away. A request to stop is passed on to it.
    pub fn serve(mut self, worker: &Channel, worker_pid: Pid) -> io::Result<()> {
        let heeded = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGCHLD]);
        heeded.thread_block()?;
        let signals =
            SignalFd::with_flags(&heeded, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        let mut pause = None;
        loop {
            let sources = [worker.as_fd(), signals.as_fd(), self.sandboxes.capture.log()];
            let mut sources = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let is_idle = poll(&mut sources, PollTimeout::from(pause)) == Ok(0);
            let [asked, ..] = sources.map(|source| source.any() == Some(true));
            if is_idle {
                self.sandboxes.launcher.prepare();
                pause = None;
            }
            self.sandboxes.capture.flush_log();
            match signals.read_signal()?.map(|signal| signal.ssi_signo as i32) {
                Some(nix::libc::SIGCHLD) => reap(worker_pid),
                Some(_) => kill(worker_pid, Signal::SIGTERM)?,
                None => {}
            }
            if !asked {
                continue;
            }
            let (request, mut fds) = match worker.receive_with() {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
                received => received?,
            };
            pause = match request {
                Request::Launch { .. } => Some(IDLE_MILLISECONDS.0),
                Request::Remove(_) => Some(IDLE_MILLISECONDS.1),
                _ => pause,
            };
            let answer = self.answer(request, fds.pop());
            // Before replying, so that a removed sandbox has left no zombie.
            reap(worker_pid);
            match answer {
                Ok((reply, fds)) => {
                    let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
                    worker.send_with(&Ok::<_, String>(reply), &fds)?;
                }
                Err(error) => worker.send(&Err::<Reply, _>(format!("{error:#}")))?,
            }
        }
    }

    fn answer(
        &mut self,
        request: Request,
        proof: Option<OwnedFd>,
    ) -> Result<(Reply, Vec<OwnedFd>)> {
        let proof = || proof.as_ref().map(AsFd::as_fd).context("the request names no caller");
        let caller = || -> Result<User> { Ok(sys::peer_of(proof()?)?) };
        let sandboxes = &mut self.sandboxes;
        let done = |()| (Reply::Done, Vec::new());
        let channel = |channel: OwnedFd| (Reply::Done, vec![channel]);
        Ok(match request {
            Request::Trust { ca, nss } => {
                trust::write(&sandboxes.trust_folder(), &ca)?;
                done(trust::save(&sandboxes.trust_folder(), trust::NSS, &nss)?)
            }
            Request::Launch { id, plan, limits, owner } => {
                let caller = (caller()?, sys::peer_pid(proof()?)?);
                sandboxes.launch(id, *plan, limits, owner, caller)?.into_parts()
            }
            Request::Enlist { id, container } => {
                sandboxes.enlist(id, container, caller()?)?.into_parts()
            }
            Request::List => (Reply::Running(sandboxes.list()), Vec::new()),
            Request::Reopen(id) => sandboxes.reopen(&id)?.into_parts(),
            Request::Connect(id) => channel(sandboxes.connect(&id)?),
            Request::Kill(id) => done(sandboxes.kill(&id)?),
            Request::Remove(id) => done(sandboxes.remove(&id)?),
            Request::Removed(mut folders) => {
                ensure!(caller()?.uid == 0, "only root may ask about an engine's folders");
                // Without its parent, it may only be on a disk that is not mounted.
                folders.retain(|folder| {
                    folder.try_exists().is_ok_and(|exists| !exists)
                        && folder.parent().is_some_and(|parent| parent.exists())
                });
                (Reply::Removed(folders), Vec::new())
            }
            Request::Consent { owner, path } => {
                done(files::consent(&sandboxes.settings.consents, &caller()?, owner, &path)?)
            }
            Request::File { owner, path } => {
                channel(files::open(&sandboxes.settings.consents, owner, &path)?)
            }
        })
    }
}

/// The worker's end is for our caller to collect.
fn reap(worker: Pid) {
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let ended = || waitid(Id::All, peek).ok()?.pid().filter(|child| *child != worker);
    while ended().is_some_and(|child| waitpid(child, None).is_ok()) {}
}
