//! Tells an HTTP/1.1 client that has left from one that has only finished sending.
//!
//! Both send a FIN. The first must not keep its request running upstream, and the second must get its
//! response. Only writing tells them apart, since a closed socket answers with a reset. So a client
//! that waits for a head is sent the head's first letter, which is always the same, ahead of the rest.

use std::{
    io::{self, IoSlice},
    os::fd::AsFd,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use http::Version;
use keyfence_sandbox::sys::tcp_info;
use rustix::net::sockopt;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use crate::io::{Stream, abort};

const TICK: Duration = Duration::from_millis(250);
/// By when a client that has left while it waited for a head is known to be gone.
pub const NOTICE_TIME: Duration = TICK.saturating_mul(3);
/// A FIN in the middle of a quiet response leaves nothing to write. After so many ticks it is taken
/// for a departure: a client that means to stay sends it right after its request.
const QUIET_TICKS: u32 = 8;
/// Finds a client that stayed at first and left later, once the kernel has forgotten its socket.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// The kernel's numbers for the states of a connection.
const ESTABLISHED: u8 = 1;
const CLOSE_WAIT: u8 = 8;

/// How far the connection's request has come.
#[derive(Default)]
pub struct Progress {
    awaits_head: AtomicBool,
    /// HTTP/1.0 has no chunks, so the end of the connection may be all that ends a body.
    ends_by_closing: AtomicBool,
}

impl Progress {
    pub fn begin(&self, version: Version) {
        self.awaits_head.store(true, Relaxed);
        self.ends_by_closing.store(version == Version::HTTP_10, Relaxed);
    }

    pub fn respond(&self) {
        self.awaits_head.store(false, Relaxed);
    }
}

pub struct Departure {
    stream: Stream,
    progress: Arc<Progress>,
    /// While the socket has something that hyper is not reading, which may be its end.
    vigil: Option<Vigil>,
    letter_is_ahead: bool,
    is_shut_down: bool,
}

struct Vigil {
    tick: Pin<Box<Sleep>>,
    ticks: u32,
    /// Whether anything has been written, which a client that has left would answer.
    has_written: bool,
}

impl Departure {
    pub fn new(stream: Stream, progress: Arc<Progress>) -> Self {
        Self { stream, progress, vigil: None, letter_is_ahead: false, is_shut_down: false }
    }

    /// Fails if the client has left. Only for when all that hyper has to say has been sent.
    fn check(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        loop {
            if self.vigil.is_none() && self.stream.socket().poll_read_ready(cx).is_pending() {
                return Ok(());
            }
            let begin = || Vigil { tick: Box::pin(sleep(TICK)), ticks: 0, has_written: false };
            let vigil = self.vigil.get_or_insert_with(begin);
            if vigil.tick.as_mut().poll(cx).is_pending() {
                return Ok(());
            }
            vigil.tick.set(sleep(TICK));
            let socket = self.stream.socket();
            match tcp_info(socket.as_fd())?.tcpi_state {
                ESTABLISHED => {
                    self.vigil = None;
                    continue;
                }
                CLOSE_WAIT if vigil.has_written || vigil.ticks < QUIET_TICKS => {}
                _ => return Err(io::ErrorKind::ConnectionReset.into()),
            }
            if vigil.ticks == 0 {
                sockopt::set_tcp_keepidle(socket, KEEPALIVE)?;
                sockopt::set_socket_keepalive(socket, true)?;
            }
            vigil.ticks = vigil.ticks.saturating_add(1);
            if self.progress.awaits_head.load(Relaxed) && !self.letter_is_ahead {
                self.letter_is_ahead = Pin::new(&mut self.stream).poll_write(cx, b"H")?.is_ready();
                vigil.has_written = true;
                let _ = Pin::new(&mut self.stream).poll_flush(cx)?;
            }
        }
    }
}

impl AsyncRead for Departure {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, target)
    }
}

impl AsyncWrite for Departure {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.letter_is_ahead) {
            return Poll::Ready(Ok(1));
        }
        if let Some(vigil) = &mut self.vigil {
            vigil.has_written = true;
        }
        Pin::new(&mut self.stream).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes each time that it is woken, even with nothing to send.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        Poll::Ready(self.check(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
        self.is_shut_down = true;
        Poll::Ready(Ok(()))
    }
}

impl Drop for Departure {
    fn drop(&mut self) {
        if self.progress.ends_by_closing.load(Relaxed) && !self.is_shut_down {
            abort(self.stream.socket());
        }
    }
}
