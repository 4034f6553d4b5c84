//! Runs a command in a sandbox as if it were our own child: streams, terminal, signals and exit code.
//!
//! We speak to the sandbox's first process directly, so the command does not notice the agent's
//! restarts.

pub mod background;
mod streams;
mod terminal;

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::Path,
};

use anyhow::{Context, Result};
use keyfence_audit::escape;
use keyfence_sandbox::{
    channel::Channel,
    protocol::{Control, Event, Furnishing, Request, Spawn, Stream},
    socket,
};
use nix::{
    libc,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        resource::{Resource, getrlimit},
        signal::{SigSet, Signal, raise},
        signalfd::{SfdFlags, SignalFd},
        stat::{Mode, umask},
    },
};
use serde::de::DeserializeOwned;

pub use self::streams::{COPY_ARGUMENT, copy_input};
use self::{streams::Streams, terminal::Terminal};

/// The exit code of a command whose sandbox was ended under it.
const KILLED: u8 = 128 + Signal::SIGKILL as u8;

const FORWARDED: [Signal; 10] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGTSTP,
    Signal::SIGCONT,
    Signal::SIGWINCH,
];

pub struct Command {
    arguments: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
    /// Whether the sandbox ends with it.
    main: bool,
}

/// How a command ended.
pub enum End {
    /// With the last of what it printed, or why it did not start.
    Code(u8, String),
    Interrupted,
}

impl End {
    /// What there is to tell why it failed, if it did.
    pub fn failure(&self) -> Option<&str> {
        if let Self::Code(1.., output) = self { Some(output) } else { None }
    }

    /// Returns our own exit code. At a terminal an interruption kills us too, because a shell
    /// abandons a loop or a script only when Ctrl-C has killed its child.
    pub fn pass_on(self) -> u8 {
        match self {
            Self::Code(code, _) => code,
            Self::Interrupted => {
                if io::stdin().is_terminal() || io::stderr().is_terminal() {
                    let _ = raise(Signal::SIGINT);
                }
                128 + Signal::SIGINT as u8
            }
        }
    }
}

pub fn connect(path: &Path) -> Result<Channel> {
    Ok(socket::connect(path).context("cannot reach the sandbox")?.into())
}

/// Puts files into a sandbox, and returns what could not be done.
pub fn furnish(socket: &Path, files: Vec<Furnishing>) -> Result<Vec<String>> {
    Ok(ask(socket, &Request::Furnish(files))?.0)
}

/// For a request that is answered with a descriptor.
pub fn open(socket: &Path, request: &Request) -> Result<OwnedFd> {
    ask::<()>(socket, request)?.1.pop().context("the sandbox sent no descriptor")
}

fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<(T, Vec<OwnedFd>)> {
    let channel = connect(socket)?;
    channel.send(request)?;
    let (answer, fds) = channel
        .receive_with::<keyfence_sandbox::Result<T>>()
        .context("the sandbox did not answer")?;
    Ok((answer.context("in the sandbox")?, fds))
}

impl Command {
    /// Of two variables with one name, the `given` one wins.
    pub fn new(
        arguments: Vec<OsString>,
        passed_on: impl Iterator<Item = (OsString, OsString)>,
        given: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        let given = given.into_iter().map(|(name, value)| (name.into(), value.into()));
        Self { arguments, environment: passed_on.chain(given).collect(), main: false }
    }

    pub fn ending_the_sandbox(self) -> Self {
        Self { main: true, ..self }
    }

    /// Starts the command with no streams and leaves it running. Returns its end if it failed to.
    pub fn detach(self, channel: &Channel) -> Result<Option<End>> {
        channel.send(&self.into_request([Stream::Null; 3], true))?;
        Ok(match channel.receive().context("the sandbox ended before its command started")? {
            Event::Failed { message, code } => Some(report(&message, code)),
            _ => None,
        })
    }

    /// Runs the command to its end.
    pub fn run(self, channel: &Channel) -> Result<End> {
        // Blocked before any thread starts, so that they all arrive here. SIGTTIN is blocked too: a
        // read from the background then fails instead of stopping us.
        let forwarded = SigSet::from_iter(FORWARDED);
        let old_mask = (forwarded | Signal::SIGTTIN)
            .thread_swap_mask(nix::sys::signal::SigmaskHow::SIG_BLOCK)?;
        let signals = SignalFd::with_flags(&forwarded, SfdFlags::SFD_CLOEXEC)?;

        let (mut streams, attached) = Streams::prepare()?;
        let fds: Vec<BorrowedFd> = attached.iter().map(AsFd::as_fd).collect();
        channel.send_with(&self.into_request(streams.kinds, false), &fds)?;
        drop(attached);

        let mut terminal = None;
        let outcome = attend(channel, &signals, &mut streams, &mut terminal);
        let tail = streams.tail.clone();
        let copied = streams.finish();
        drop(terminal);
        old_mask.thread_set_mask()?;
        copied.context("cannot pass on the command's output")?;
        Ok(match outcome? {
            Event::Failed { message, code } => report(&message, code),
            Event::Exited(code) => End::Code(code, String::from_utf8_lossy(&tail.lock()).into()),
            Event::Interrupted => End::Interrupted,
            _ => End::Code(KILLED, String::new()),
        })
    }

    fn into_request(self, streams: [Stream; 3], detach: bool) -> Request {
        let mask = umask(Mode::empty());
        umask(mask);
        let open_files =
            getrlimit(Resource::RLIMIT_NOFILE).map_or(libc::FD_SETSIZE as u64, |(soft, _)| soft);
        let Self { arguments: command, environment, main } = self;
        Request::Spawn(Spawn {
            command,
            environment,
            umask: mask.bits(),
            open_files,
            streams,
            main,
            detach,
        })
    }
}

/// Relays signals and events until the last event.
fn attend(
    channel: &Channel,
    signals: &SignalFd,
    streams: &mut Streams,
    terminal: &mut Option<Terminal>,
) -> Result<Event> {
    loop {
        let mut sources =
            [channel.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut sources, PollTimeout::NONE);
        let [event, signal] = sources.map(|source| source.any() == Some(true));
        if event {
            match channel.receive_with() {
                Ok((Event::Terminal, mut fds)) => {
                    let master = fds.pop().context("the sandbox sent no terminal")?;
                    *terminal = Some(streams.connect_terminal(master)?);
                    channel.send(&Control::Start)?;
                }
                Ok((Event::Started, _)) => {}
                Ok((Event::Stopped, _)) => suspend(channel, terminal.as_ref())?,
                Ok((last, _)) => return Ok(last),
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
                    ) =>
                {
                    return Ok(Event::Exited(KILLED));
                }
                Err(error) => return Err(error.into()),
            }
        } else if signal && let Some(received) = signals.read_signal()? {
            let signal = received.ssi_signo as i32;
            match &terminal {
                Some(terminal) if signal == libc::SIGWINCH => terminal.copy_size(),
                // What the keyboard raises goes to a whole job, and what `kill` sends to one process.
                _ => drop(channel.send(&Control::Signal {
                    signal,
                    whole_group: received.ssi_code == libc::SI_KERNEL,
                })),
            }
        }
    }
}

/// Stops along with the command, so that the caller's shell sees a stopped job.
fn suspend(channel: &Channel, terminal: Option<&Terminal>) -> Result<()> {
    terminal.inspect(|terminal| terminal.restore());
    let stop = SigSet::from(Signal::SIGTSTP);
    raise(Signal::SIGTSTP)?;
    stop.thread_unblock()?;
    stop.thread_block()?;
    terminal.map(Terminal::take_over).transpose()?;
    Ok(channel.send(&Control::Signal { signal: libc::SIGCONT, whole_group: true })?)
}

fn report(message: &str, code: u8) -> End {
    eprintln!("keyfence: {}", escape(message));
    End::Code(code, message.to_owned())
}
