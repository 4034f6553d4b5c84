//! A connection to a client or an upstream, with or without TLS.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_boring::SslStream;

use super::Wire;

#[derive(Debug)]
pub enum Stream {
    Plain(TcpStream),
    Tls {
        stream: SslStream<Wire>,
        /// What ended the stream, held back until the bytes before it have been delivered.
        failure: Option<io::Error>,
    },
}

impl Stream {
    pub fn tls(mut stream: SslStream<Wire>) -> Self {
        stream.get_mut().cork();
        Self::Tls { stream, failure: None }
    }

    /// Whether the two ends agreed on HTTP/2 in the handshake.
    pub fn negotiated_http2(&self) -> bool {
        matches!(self, Self::Tls { stream, .. } if stream.ssl().selected_alpn_protocol() == Some(b"h2"))
    }

    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        match self {
            Self::Plain(stream) => Pin::new(stream),
            Self::Tls { stream, .. } => Pin::new(stream),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (stream, failure) = match self.get_mut() {
            Self::Plain(stream) => return Pin::new(stream).poll_read(cx, target),
            Self::Tls { stream, failure } => (stream, failure),
        };
        if let Some(failure) = failure.take() {
            return Poll::Ready(Err(failure));
        }
        let room = target.remaining();
        ready!(Pin::new(&mut *stream).poll_read(cx, target))?;
        // Without TLS's own goodbye, a body that runs to the end of the stream may have been cut.
        if room > 0 && target.remaining() == room && stream.get_ref().has_ended() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        // Each read yields one record. Larger pieces cost less all the way down the line.
        while target.remaining() > 0 && stream.get_ref().has_buffered() {
            let room = target.remaining();
            match Pin::new(&mut *stream).poll_read(cx, target) {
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

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().writer().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().writer().poll_shutdown(cx)
    }
}
