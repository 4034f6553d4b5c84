//! A socket with buffers that exist only while they hold something.
//!
//! BoringSSL makes two reads for each record and one write. Buffering turns those into a few large
//! system calls, and freeing the buffers keeps an idle connection small.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// Just under the size at which the allocator would ask the kernel for each buffer.
const BUFFER: usize = 120 << 10;

#[derive(Debug)]
pub struct Wire {
    socket: TcpStream,
    incoming: Vec<u8>,
    consumed: usize,
    outgoing: Vec<u8>,
    sent: usize,
    /// Whether writes wait for a flush. A handshake is not asked to.
    corked: bool,
    ended: bool,
}

impl Wire {
    pub fn new(socket: TcpStream) -> Self {
        let (incoming, outgoing) = Default::default();
        Self { socket, incoming, consumed: 0, outgoing, sent: 0, corked: false, ended: false }
    }

    pub(super) fn cork(&mut self) {
        self.corked = true;
    }

    /// Whether the socket's end of file has been read.
    pub(super) fn has_ended(&self) -> bool {
        self.ended
    }

    pub(super) fn has_buffered(&self) -> bool {
        self.consumed < self.incoming.len()
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.socket.poll_read_ready(cx))?;
        let mut buffer = Vec::with_capacity(BUFFER);
        let read = tokio_util::io::poll_read_buf(Pin::new(&mut self.socket), cx, &mut buffer);
        self.ended = ready!(read)? == 0;
        (self.incoming, self.consumed) = (buffer, 0);
        Poll::Ready(Ok(()))
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(unsent @ [_, ..]) = self.outgoing.get(self.sent..) {
            self.sent += ready!(Pin::new(&mut self.socket).poll_write(cx, unsent))?;
        }
        (self.outgoing, self.sent) = (Vec::new(), 0);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.has_buffered() {
            ready!(this.poll_fill(cx))?;
        }
        let available = this.incoming.get(this.consumed..).unwrap_or_default();
        let (taken, left) = available.split_at(available.len().min(target.remaining()));
        target.put_slice(taken);
        this.consumed += taken.len();
        if left.is_empty() {
            (this.incoming, this.consumed) = (Vec::new(), 0);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if !this.corked {
            return Pin::new(&mut this.socket).poll_write(cx, bytes);
        }
        if this.outgoing.len() + bytes.len() > BUFFER {
            ready!(this.poll_drain(cx))?;
        }
        if bytes.len() > BUFFER / 16 {
            // A full record is rarely the last, and growing by steps would copy each time.
            this.outgoing.reserve_exact(BUFFER.saturating_sub(this.outgoing.len()));
        }
        this.outgoing.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_drain(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
