//! Joins two sockets inside the kernel, for connections that are not inspected.

use std::{cell::RefCell, future::poll_fn, io, os::fd::OwnedFd, time::Duration};

use rustix::net::{Shutdown, shutdown};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::{io::Interest, net::TcpStream};

use super::batch::Batching;

const PIPE_BYTES: usize = 1 << 20;
const SPARE_PIPES: usize = 8;

thread_local! {
    /// Empty pipes. A tunnel borrows one only while bytes are on their way, so an idle one has none.
    static SPARE: RefCell<Vec<(OwnedFd, OwnedFd)>> = const { RefCell::new(Vec::new()) };
}

/// Relays both ways until both have ended, passing on each half-close.
pub async fn tunnel(a: &TcpStream, b: &TcpStream) -> io::Result<()> {
    tokio::try_join!(relay(a, b), relay(b, a)).map(drop)
}

/// Makes closing the socket reset it, so that its peer cannot take the end for a clean one.
pub fn abort(socket: &TcpStream) {
    let _ = rustix::net::sockopt::set_socket_linger(socket, Some(Duration::ZERO));
}

async fn relay(from: &TcpStream, to: &TcpStream) -> io::Result<()> {
    let flags = SpliceFlags::MOVE | SpliceFlags::NONBLOCK;
    let mut batching = Batching::default();
    loop {
        poll_fn(|cx| batching.poll_ready(from, cx)).await?;
        let pipe = SPARE.with_borrow_mut(Vec::pop).map_or_else(new_pipe, Ok)?;
        let fill = || Ok(splice(from, None, &pipe.1, None, PIPE_BYTES, flags)?);
        let (mut pending, ended) = match from.try_io(Interest::READABLE, fill) {
            Ok(moved) => {
                batching.count(from, moved);
                (moved, moved == 0)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => (0, false),
            Err(error) => return Err(error),
        };
        while pending > 0 {
            let drain = || Ok(splice(&pipe.0, None, to, None, pending, flags)?);
            pending -= to.async_io(Interest::WRITABLE, drain).await?;
        }
        SPARE.with_borrow_mut(|spare| spare.extend((spare.len() < SPARE_PIPES).then_some(pipe)));
        if ended {
            return Ok(shutdown(to, Shutdown::Write)?);
        }
        tokio::task::consume_budget().await;
    }
}

fn new_pipe() -> io::Result<(OwnedFd, OwnedFd)> {
    let pipe = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    // Past the user's quota the pipe stays small, which is only slower.
    let _ = fcntl_setpipe_size(&pipe.1, PIPE_BYTES);
    Ok(pipe)
}
