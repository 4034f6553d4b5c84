//! Runs one command and stands by it, as a shell stands by a job.
//!
//! This process leads the command's session. The command is therefore an ordinary job that can be
//! stopped, and its background children get no hang-up when it exits.
#![allow(unsafe_code)]

use std::{
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::process::CommandExt,
    },
    process::{Command, Stdio},
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    pty::openpty,
    sys::{
        resource::{Resource, getrlimit, setrlimit},
        signal::{SigSet, Signal, kill, killpg},
        signalfd::{SfdFlags, SignalFd},
        stat::{Mode, umask},
    },
    unistd::{Pid, getpgrp, setsid, tcsetpgrp},
};

use crate::{
    channel::Channel,
    protocol::{Control, Event, Spawn, Stream},
    sys,
};

/// How long a command has to end by itself once its caller has gone.
const GRACE_MILLISECONDS: u16 = 2000;

pub fn run(channel: &Channel, spawn: Spawn, attached: Vec<OwnedFd>) -> io::Result<()> {
    SigSet::all().thread_block()?;
    let children = SignalFd::with_flags(&Signal::SIGCHLD.into(), SfdFlags::SFD_CLOEXEC)?;
    setsid()?;
    let wants_terminal = spawn.streams.contains(&Stream::Terminal);
    let terminal = wants_terminal.then(|| open_terminal(channel)).transpose()?;

    let child = match start(&spawn, attached, terminal.as_ref()) {
        Ok(child) => child,
        Err(error) => {
            let name =
                spawn.command.first().map(|name| name.display().to_string()).unwrap_or_default();
            let (code, hint) = match error.kind() {
                io::ErrorKind::NotFound => {
                    (127, "; the sandbox sees only granted paths (see --read)")
                }
                _ => (126, ""),
            };
            return channel.send(&Event::Failed {
                message: format!("cannot run {name}: {error}{hint}"),
                code,
            });
        }
    };
    let _ = channel.send(&Event::Started);
    let end = supervise(child, &children, (!spawn.detach).then_some(channel))?;
    if let Some(terminal) = terminal {
        // Our exit hangs up the foreground job, so let that be us.
        let _ = tcsetpgrp(terminal, getpgrp());
    }
    channel.send(&end)
}

fn open_terminal(channel: &Channel) -> io::Result<OwnedFd> {
    let pair = openpty(None, None)?;
    rustix::process::ioctl_tiocsctty(&pair.slave)?;
    channel.send_with(&Event::Terminal, &[pair.master.as_fd()])?;
    channel.receive::<Control>()?;
    // A duplicate is closed on exec, and the original would not be.
    pair.slave.try_clone()
}

fn start(spawn: &Spawn, attached: Vec<OwnedFd>, terminal: Option<&OwnedFd>) -> io::Result<Pid> {
    let mut attached = attached.into_iter();
    let [stdin, stdout, stderr] = spawn.streams.map(|stream| match (stream, terminal) {
        (Stream::Terminal, Some(terminal)) => terminal.try_clone().map(Stdio::from),
        (Stream::Attached, _) => {
            attached.next().map(Stdio::from).ok_or(io::ErrorKind::InvalidInput.into())
        }
        _ => Ok(Stdio::null()),
    });
    let (program, arguments) = spawn.command.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    umask(Mode::from_bits_truncate(spawn.umask));

    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, spawn.open_files.min(most), most)?;

    let mut command = Command::new(program);
    command.args(arguments).env_clear().envs(spawn.environment.iter().cloned());
    command.stdin(stdin?).stdout(stdout?).stderr(stderr?).process_group(0);
    let terminal = terminal.map(OwnedFd::try_clone).transpose()?;
    let take_over = move || {
        if let Some(terminal) = &terminal {
            tcsetpgrp(terminal, getpgrp())?;
        }
        sys::reset_signals()
    };
    // SAFETY: this process has one thread, so its child may run any code before exec.
    let child = unsafe { command.pre_exec(take_over) }.spawn()?;
    Ok(Pid::from_raw(child.id() as i32))
}

/// Passes signals in and stops out until the command ends, and returns how it did.
fn supervise(child: Pid, children: &SignalFd, mut caller: Option<&Channel>) -> io::Result<Event> {
    let mut patience = PollTimeout::NONE;
    loop {
        let sources = [children.as_fd()].into_iter().chain(caller.map(AsFd::as_fd));
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut sources, patience) {
            Ok(0) => killpg(child, Signal::SIGKILL).or_else(|_| kill(child, Signal::SIGKILL))?,
            Ok(_) if sources.first().and_then(PollFd::any) == Some(true) => {
                children.read_signal()?;
                match (status_of(child)?, caller) {
                    (Some(end @ (Event::Exited(_) | Event::Interrupted)), _) => return Ok(end),
                    (Some(event), Some(caller)) => drop(caller.send(&event)),
                    _ => {}
                }
            }
            Ok(_) => match caller.map(Channel::receive) {
                Some(Ok(Control::Signal { signal, whole_group })) => {
                    let _ = (if whole_group { killpg } else { kill })(
                        child,
                        Signal::try_from(signal).ok(),
                    );
                }
                Some(Ok(Control::Start)) | None => {}
                Some(Err(_)) => {
                    let _ = killpg(child, Signal::SIGHUP).and(killpg(child, Signal::SIGCONT));
                    (caller, patience) = (None, GRACE_MILLISECONDS.into());
                }
            },
            Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// What has become of the command since we last looked.
fn status_of(child: Pid) -> io::Result<Option<Event>> {
    use rustix::process::{WaitOptions, waitpid};
    let pid = rustix::process::Pid::from_raw(child.as_raw());
    let changed = waitpid(pid, WaitOptions::NOHANG | WaitOptions::UNTRACED)?;
    Ok(changed.map(|(_, status)| {
        if status.terminating_signal() == Some(Signal::SIGINT as i32) {
            return Event::Interrupted;
        }
        let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
        code.map_or(Event::Stopped, |code| Event::Exited(code as u8))
    }))
}
