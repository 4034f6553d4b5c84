//! The first process's loop, and the dispatch of each request, as a rule in a process of its own.

use std::{
    io::{self, PipeWriter, Read, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream},
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixListener,
    },
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        signal::{SigSet, Signal, kill},
        signalfd::{SfdFlags, SignalFd},
    },
    unistd::Pid,
};
use rustix::process::{WaitOptions, wait};

use super::{command, examine::Files, furnish, network::Network, transfer};
use crate::{
    Context, Error, Result,
    channel::Channel,
    protocol::{Event, Request},
    sys,
};

/// A sandbox whose creator died before starting its command ends after this long.
const WAIT_FOR_COMMAND: Duration = Duration::from_secs(60);
/// How long a new connection's request is waited for, before a child is left to wait.
const REQUEST_MILLISECONDS: u16 = 20;

/// The sandbox's files and, for a container that has one, its own network.
type View<'a> = (&'a Files, Option<&'a Network>);

/// Serves until the main command ends or, beside a container, until the container does. Nothing
/// runs on without the `vital` processes.
pub fn serve(
    listener: UnixListener,
    view: View,
    container: Option<OwnedFd>,
    vital: &[Pid],
    anchors: Vec<OwnedFd>,
) -> io::Result<()> {
    let mask = SigSet::from(Signal::SIGCHLD);
    mask.thread_block()?;
    let children = SignalFd::with_flags(&mask, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    // The process that runs the main command writes its id here.
    let (mut claims, claim) = io::pipe()?;
    let mut main = None;
    // Until something has run, nothing in the sandbox can hold us up, and a launch is spared three forks.
    let mut is_untouched = container.is_none();
    let started = Instant::now();

    loop {
        let waiting = main.is_none() && container.is_none();
        if waiting && started.elapsed() > WAIT_FOR_COMMAND {
            return Ok(());
        }
        let sources = [claims.as_fd(), children.as_fd(), listener.as_fd()];
        let sources = sources.into_iter().chain(container.as_ref().map(AsFd::as_fd));
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let _ = poll(&mut sources, if waiting { 1000_u16.into() } else { PollTimeout::NONE });

        match sources.iter().position(|source| source.any() == Some(true)) {
            None => {}
            Some(0) => {
                let mut pid = [0; 4];
                claims.read_exact(&mut pid)?;
                main.get_or_insert(i32::from_ne_bytes(pid));
            }
            Some(1) => {
                children.read_signal()?;
                while let Ok(Some((ended, _))) = wait(WaitOptions::NOHANG) {
                    if Some(ended.as_raw_pid()) == main {
                        return Ok(());
                    }
                    if vital.contains(&Pid::from_raw(ended.as_raw_pid())) {
                        // Our exit would do this too, but only after letting go of the anchors.
                        return Ok(kill(Pid::from_raw(-1), Signal::SIGKILL)?);
                    }
                }
            }
            Some(2) => {
                let Ok((connection, _)) = listener.accept() else {
                    std::thread::sleep(Duration::from_millis(50));
                    continue;
                };
                let channel = Channel::from(connection);
                let asked = match (is_untouched && speaks(&channel)).then(|| channel.receive_with())
                {
                    Some(Ok(asked)) if prepares(&asked.0) => {
                        let _ = answer(&channel, asked, view, None);
                        continue;
                    }
                    asked => asked,
                };
                is_untouched = false;
                if let Ok(None) = sys::fork() {
                    let claim = container.is_none().then_some(claim);
                    drop((listener, anchors, container));
                    let asked = asked.unwrap_or_else(|| channel.receive_with())?;
                    return answer(&channel, asked, view, claim);
                }
            }
            Some(_) => return Ok(()),
        }
    }
}

fn speaks(channel: &Channel) -> bool {
    poll(&mut [PollFd::new(channel.as_fd(), PollFlags::POLLIN)], REQUEST_MILLISECONDS) == Ok(1)
}

/// Whether it is among those that a launch makes before its command.
fn prepares(request: &Request) -> bool {
    use Request::{Examine, Find, Furnish, Listen, Pin};
    matches!(request, Examine(_) | Find(_) | Furnish(_) | Listen(_) | Pin(_))
}

/// `claim` is absent beside a container, whose commands are its runtime's business.
fn answer(
    channel: &Channel,
    (request, mut fds): (Request, Vec<OwnedFd>),
    (files, network): View,
    claim: Option<PipeWriter>,
) -> io::Result<()> {
    let mut pipe = || fds.pop().ok_or_else(|| Error::new("the request carries no pipe"));
    let only_looks = matches!(
        request,
        Request::Examine(_) | Request::Pin(_) | Request::Find(_) | Request::Reach(_)
    );
    if !only_looks {
        files.confine().map_err(io::Error::other)?;
    }
    match request {
        Request::Spawn(spawn) => {
            let Some(mut claim) = claim else {
                let message = "this is a container: use its runtime's own `exec`".to_owned();
                return channel.send(&Event::Failed { message, code: 125 });
            };
            if spawn.main {
                claim.write_all(&Pid::this().as_raw().to_ne_bytes())?;
            }
            command::run(channel, spawn, fds)
        }
        Request::Examine(paths) => {
            let examined: Vec<_> = paths.iter().map(|path| files.examine(path)).collect();
            channel.send(&Result::<_>::Ok(examined))
        }
        Request::Pin(patterns) => channel.send(&Result::<_>::Ok(files.pin(&patterns))),
        Request::Find(patterns) => {
            let found: Vec<_> = patterns.iter().map(|pattern| files.find(pattern)).collect();
            channel.send(&Result::<_>::Ok(found))
        }
        Request::Furnish(files) => channel.send(&Result::<_>::Ok(furnish::furnish(&files))),
        Request::Listen(path) => hand_over(channel, furnish::open_fifo(&path)),
        Request::Read(path) => channel.send(&transfer::read_small(&path)),
        Request::Upload { name, to } => channel
            .send(&pipe().and_then(|pipe| transfer::unpack(std::fs::File::from(pipe), &name, &to))),
        Request::Download(path) => {
            channel.send(&pipe().and_then(|pipe| transfer::pack(&path, std::fs::File::from(pipe))))
        }
        Request::Reach(host) => match network.filter(|_| Network::is_connected()) {
            None => channel.send(&Result::<_>::Ok(None::<()>)),
            Some(network) => match network.reach(&host) {
                Ok((addresses, sockets)) => {
                    let sockets = Vec::from_iter(sockets.iter().map(AsFd::as_fd));
                    channel.send_with(&Result::<_>::Ok(addresses), &sockets)
                }
                Err(error) => channel.send(&Result::<()>::Err(error)),
            },
        },
        Request::Connect(port) => {
            let addresses: [SocketAddr; 2] =
                [(Ipv6Addr::LOCALHOST, port).into(), (Ipv4Addr::LOCALHOST, port).into()];
            let stream = TcpStream::connect(addresses.as_slice());
            hand_over(channel, stream.doing(format_args!("connect to port {port}")))
        }
    }
}

fn hand_over(channel: &Channel, opened: Result<impl AsFd>) -> io::Result<()> {
    match opened {
        Ok(opened) => channel.send_with(&Result::<_>::Ok(()), &[opened.as_fd()]),
        Err(error) => channel.send(&Result::<()>::Err(error)),
    }
}
