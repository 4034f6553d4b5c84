//! A connection to a client or an upstream, with or without TLS.

use std::{
    borrow::Cow,
    io::{self, IoSlice},
    os::fd::AsFd,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use keyfence_sandbox::sys::set_unsent_limit;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_boring::SslStream;

use super::wire::{NARROW_BUFFER, Wire};

/// The most that one TLS record carries.
const RECORD: usize = 16 << 10;
/// What the kernel keeps for a narrow connection whose peer is not reading. It would keep megabytes.
const NARROW_UNSENT: u32 = 64 << 10;

/// Whether a connection moves bytes in large pieces, or has to make do with small ones.
#[derive(Clone, Debug, Default)]
pub struct Width(Arc<AtomicBool>);

impl Width {
    pub fn set_narrow(&self, narrow: bool) {
        self.0.store(narrow, Relaxed);
    }
}

#[derive(Debug)]
pub struct Stream {
    transport: Transport,
    width: Width,
    /// What `width` said when it was last looked at.
    narrow: bool,
}

#[derive(Debug)]
enum Transport {
    Plain(TcpStream),
    Tls {
        stream: SslStream<Wire>,
        /// What ended the stream, held back until the bytes before it have been delivered.
        failure: Option<io::Error>,
        /// Whether TLS has nothing to give until the socket has. hyper asks several times for each
        /// request, and the socket says no far more cheaply than BoringSSL does.
        drained: bool,
    },
}

impl Stream {
    pub fn plain(socket: TcpStream) -> Self {
        Self::over(Transport::Plain(socket))
    }

    pub fn tls(mut stream: SslStream<Wire>) -> Self {
        stream.get_mut().cork();
        Self::over(Transport::Tls { stream, failure: None, drained: false })
    }

    fn over(transport: Transport) -> Self {
        Self { transport, width: Width::default(), narrow: false }
    }

    /// Whether the two ends agreed on HTTP/2 in the handshake.
    pub fn negotiated_http2(&self) -> bool {
        matches!(&self.transport, Transport::Tls { stream, .. } if stream.ssl().selected_alpn_protocol() == Some(b"h2"))
    }

    pub fn width(&self) -> Width {
        self.width.clone()
    }

    pub fn socket(&self) -> &TcpStream {
        match &self.transport {
            Transport::Plain(socket) => socket,
            Transport::Tls { stream, .. } => &stream.get_ref().socket,
        }
    }

    fn follow_width(&mut self) {
        let narrow = self.width.0.load(Relaxed);
        if std::mem::replace(&mut self.narrow, narrow) != narrow {
            let _ = set_unsent_limit(self.socket().as_fd(), if narrow { NARROW_UNSENT } else { 0 });
            if let Transport::Tls { stream, .. } = &mut self.transport {
                stream.get_mut().narrow = narrow;
            }
        }
    }

    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        self.follow_width();
        match &mut self.transport {
            Transport::Plain(stream) => Pin::new(stream),
            Transport::Tls { stream, .. } => Pin::new(stream),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.follow_width();
        if !this.narrow {
            return this.transport.poll_read(cx, target);
        }
        // hyper's buffer grows only when a read fills it.
        let room = target.remaining().min(NARROW_BUFFER);
        let mut part = ReadBuf::new(target.initialize_unfilled_to(room));
        ready!(this.transport.poll_read(cx, &mut part))?;
        let length = part.filled().len();
        target.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl Transport {
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (stream, failure, drained) = match self {
            Self::Plain(stream) => return Pin::new(stream).poll_read(cx, target),
            Self::Tls { stream, failure, drained } => (stream, failure, drained),
        };
        if let Some(failure) = failure.take() {
            return Poll::Ready(Err(failure));
        }
        if *drained {
            ready!(stream.get_mut().poll_arrival(cx))?;
        }
        let mut read_record = |stream: &mut SslStream<Wire>, target: &mut ReadBuf<'_>| {
            let room = target.remaining();
            let read = Pin::new(&mut *stream).poll_read(cx, target);
            // The end of the stream must be reported again, and so must what did not fit.
            *drained = (1..room).contains(&target.remaining());
            read
        };
        let room = target.remaining();
        ready!(read_record(stream, target))?;
        // Without TLS's own goodbye, a body that runs to the end of the stream may have been cut.
        if room > 0 && target.remaining() == room && stream.get_ref().has_ended() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        // Each read yields one record. Larger pieces cost less all the way down the line.
        while target.remaining() > 0 && stream.get_ref().has_buffered() {
            let room = target.remaining();
            match read_record(stream, target) {
                Poll::Ready(Ok(())) if target.remaining() < room => continue,
                Poll::Ready(Err(error)) => *failure = Some(error),
                _ => {}
            }
            break;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().writer().poll_write(cx, bytes)
    }

    /// Spares hyper a copy of every body. Small pieces are gathered, so that they share a record.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        match this.transport {
            Transport::Plain(_) => this.writer().poll_write_vectored(cx, pieces),
            Transport::Tls { .. } => this.writer().poll_write(cx, &gather(pieces)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.get_mut().transport {
            Transport::Plain(stream) => Pin::new(stream).poll_flush(cx),
            // BoringSSL holds nothing back that a write has reported as taken.
            Transport::Tls { stream, .. } => Pin::new(stream.get_mut()).poll_flush(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().writer().poll_shutdown(cx)
    }
}

/// The first pieces, joined, if several fit in one record. Otherwise the first, where it lies.
fn gather<'a>(pieces: &'a [IoSlice<'_>]) -> Cow<'a, [u8]> {
    let mut length = 0;
    let fitting = pieces.iter().take_while(|piece| {
        let fits = length == 0 || length + piece.len() <= RECORD;
        length += if fits { piece.len() } else { 0 };
        fits
    });
    match pieces.get(..fitting.count()).unwrap_or_default() {
        [only] => Cow::Borrowed(only),
        several => {
            let mut record = Vec::with_capacity(length);
            several.iter().for_each(|piece| record.extend_from_slice(piece));
            Cow::Owned(record)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_pieces_share_a_record_and_a_large_one_is_not_copied() {
        let large = vec![b'x'; RECORD];
        let [empty, head, body, large] = [&b""[..], b"head", b"body", &large].map(IoSlice::new);
        assert_eq!(*gather(&[head, empty, body, large, head]), *b"headbody");
        assert_eq!(gather(&[large, head]).as_ptr(), large.as_ptr());
        assert_eq!(*gather(&[empty, large, head]), *large);
        assert!(gather(&[]).is_empty());
    }
}
