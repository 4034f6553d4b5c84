//! Lets a peer that has closed be heard out.
//!
//! A server that closes while we write makes the write fail, and hyper and h2 then read no more. But
//! what it said last is what matters: a GOAWAY, the responses before it, or a 413.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use rustix::{
    io::Errno,
    net::{RecvFlags, recv},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;

/// Reports a failure to write only when there is nothing left to read.
pub struct LastWords {
    stream: Stream,
    failure: Option<io::ErrorKind>,
    listen: Listen,
}

/// An ear on a connection that hyper or h2 has taken over.
#[derive(Clone, Default)]
pub struct Listen(Arc<Ear>);

#[derive(Default)]
struct Ear {
    is_pricked: AtomicBool,
    heard: AtomicUsize,
}

impl Listen {
    /// Has the next read of an idle connection ask the kernel, and fail if the peer has spoken or
    /// closed. Otherwise a busy thread learns of that only after it has written a request.
    pub fn once(&self) {
        self.0.is_pricked.store(true, Relaxed);
    }

    /// How many bytes have been read so far.
    pub fn heard(&self) -> usize {
        self.0.heard.load(Relaxed)
    }
}

impl LastWords {
    pub fn new(stream: Stream) -> Self {
        Self { stream, failure: None, listen: Listen::default() }
    }

    pub fn listen(&self) -> Listen {
        self.listen.clone()
    }

    /// `pretended` is the outcome once the peer has gone.
    fn write<T>(
        &mut self,
        pretended: T,
        write: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        use io::ErrorKind::{BrokenPipe, ConnectionReset};
        if self.failure.is_none() {
            match ready!(write(Pin::new(&mut self.stream))) {
                Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset) => {
                    self.failure = Some(error.kind())
                }
                written => return Poll::Ready(written),
            }
        }
        Poll::Ready(Ok(pretended))
    }
}

impl AsyncRead for LastWords {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let peek =
            || recv(self.stream.socket(), &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        if self.listen.0.is_pricked.swap(false, Relaxed) && peek().err() != Some(Errno::AGAIN) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        let room = target.remaining();
        ready!(Pin::new(&mut self.stream).poll_read(cx, target))?;
        self.listen.0.heard.fetch_add(room - target.remaining(), Relaxed);
        let has_ended = room > 0 && target.remaining() == room;
        Poll::Ready(self.failure.filter(|_| has_ended).map_or(Ok(()), |kind| Err(kind.into())))
    }
}

impl AsyncWrite for LastWords {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(bytes.len(), |stream| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = pieces.iter().map(|piece| piece.len()).sum();
        self.write(length, |stream| stream.poll_write_vectored(cx, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write((), |stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write((), |stream| stream.poll_shutdown(cx))
    }
}
