//! Notices a request that has both `Content-Length` and `Transfer-Encoding`.
//!
//! hyper settles the matter by dropping the former before we see the request. We frame every request
//! anew, so nothing could be smuggled, but a client that tries deserves no credential.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const LENGTH: &[u8] = b"content-length:";
const ENCODING: &[u8] = b"transfer-encoding:";

/// Follows the lines of a byte stream. It knows nothing of bodies, so one that quotes such a head
/// raises the flag too; the flag counts only against a chunked request.
#[derive(Default)]
pub struct Scanner {
    line: [u8; ENCODING.len()],
    line_length: usize,
    has_length: bool,
    has_encoding: bool,
}

impl Scanner {
    /// Returns whether a block of lines with both headers ended in `bytes`.
    pub fn scan(&mut self, mut bytes: &[u8]) -> bool {
        let mut ambiguous = false;
        while let Some(end) = memchr::memchr(b'\n', bytes) {
            let (line, rest) = bytes.split_at(end + 1);
            self.extend_line(line);
            ambiguous |= self.end_line();
            bytes = rest;
        }
        self.extend_line(bytes);
        ambiguous
    }

    fn extend_line(&mut self, bytes: &[u8]) {
        for (to, from) in self.line.iter_mut().skip(self.line_length).zip(bytes) {
            *to = from.to_ascii_lowercase();
        }
        self.line_length = self.line.len().min(self.line_length + bytes.len());
    }

    fn end_line(&mut self) -> bool {
        let line = self.line.get(..std::mem::take(&mut self.line_length)).unwrap_or_default();
        self.has_length |= line.starts_with(LENGTH);
        self.has_encoding |= line.starts_with(ENCODING);
        matches!(line, b"\n" | b"\r\n")
            && std::mem::take(&mut self.has_length) & std::mem::take(&mut self.has_encoding)
    }
}

/// A stream whose incoming bytes pass a [`Scanner`].
pub struct Watched<S> {
    stream: S,
    scanner: Scanner,
    ambiguous: Arc<AtomicBool>,
}

impl<S> Watched<S> {
    pub fn new(stream: S, ambiguous: Arc<AtomicBool>) -> Self {
        Self { stream, scanner: Scanner::default(), ambiguous }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = target.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, target))?;
        if self.scanner.scan(target.filled().split_at(before).1) {
            self.ambiguous.store(true, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_headers_in_one_head_are_noticed_wherever_the_reads_fall() {
        let both = b"POST / HTTP/1.1\r\nTRANSFER-encoding: chunked\r\nContent-Length: 4\r\n\r\n";
        let apart = b"POST / HTTP/1.1\r\nContent-Length: 0\r\n\r\nPOST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
        for size in 1..both.len() {
            let scan = |bytes: &[u8]| {
                let mut scanner = Scanner::default();
                bytes.chunks(size).any(|chunk| scanner.scan(chunk))
            };
            assert!(scan(both));
            assert!(!scan(apart));
        }
    }
}
