//! A socket with buffers that exist only while they hold something.
//!
//! BoringSSL makes two reads for each record and one write. Buffering turns those into a few large
//! system calls, and giving the buffers up keeps an idle connection small.

use std::{
    cell::RefCell,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::batch::Batching;

/// Room for what hyper writes at once, with its records' overhead.
const BUFFER: usize = 136 << 10;
/// Room for one record, on a [narrow](super::Width) connection.
pub(super) const NARROW_BUFFER: usize = 17 << 10;
const SPARE_BUFFERS: usize = 4;

thread_local! {
    /// Allocating and freeing this much for each request would cost more than its cryptography.
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

fn borrow_buffer(narrow: bool) -> Vec<u8> {
    if narrow {
        return Vec::with_capacity(NARROW_BUFFER);
    }
    SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(BUFFER))
}

fn return_buffer(buffer: &mut Vec<u8>) {
    if buffer.capacity() == 0 {
        return;
    }
    let mut buffer = std::mem::take(buffer);
    buffer.clear();
    SPARE.with_borrow_mut(|spare| {
        if spare.len() < SPARE_BUFFERS && buffer.capacity() >= BUFFER {
            spare.push(buffer);
        }
    });
}

#[derive(Debug)]
pub struct Wire {
    pub(super) socket: TcpStream,
    incoming: Vec<u8>,
    consumed: usize,
    outgoing: Vec<u8>,
    sent: usize,
    /// Whether writes wait for a flush. A handshake is not asked to.
    corked: bool,
    pub(super) narrow: bool,
    ended: bool,
    batching: Batching,
}

impl Wire {
    pub fn new(socket: TcpStream) -> Self {
        let (incoming, outgoing, batching) = Default::default();
        Self {
            socket,
            incoming,
            consumed: 0,
            outgoing,
            sent: 0,
            corked: false,
            narrow: false,
            ended: false,
            batching,
        }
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

    /// Waits until a read would not have to.
    pub(super) fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.has_buffered() { Poll::Ready(Ok(())) } else { self.poll_fill(cx) }
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.batching.poll_ready(&self.socket, cx))?;
            (self.incoming, self.consumed) = (borrow_buffer(self.narrow), 0);
            let read =
                tokio_util::io::poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.incoming);
            if self.incoming.is_empty() {
                return_buffer(&mut self.incoming);
            }
            // Readiness can be stale, and the wait must then begin again, with its deadline.
            if let Poll::Ready(length) = read? {
                // Behind a narrow window, a batch could never gather.
                self.batching.count(&self.socket, if self.narrow { 0 } else { length });
                self.ended = length == 0;
                return Poll::Ready(Ok(()));
            }
        }
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(unsent @ [_, ..]) = self.outgoing.get(self.sent..) {
            self.sent += ready!(Pin::new(&mut self.socket).poll_write(cx, unsent))?;
        }
        return_buffer(&mut self.outgoing);
        self.sent = 0;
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
        ready!(this.poll_arrival(cx))?;
        let available = this.incoming.get(this.consumed..).unwrap_or_default();
        let (taken, left) = available.split_at(available.len().min(target.remaining()));
        target.put_slice(taken);
        this.consumed += taken.len();
        if left.is_empty() {
            return_buffer(&mut this.incoming);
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
        if this.outgoing.len() + bytes.len() > if this.narrow { NARROW_BUFFER } else { BUFFER } {
            ready!(this.poll_drain(cx))?;
        }
        if this.outgoing.capacity() == 0 {
            this.outgoing = borrow_buffer(this.narrow);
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
