//! A body as it arrives, over either version of HTTP.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::RecvStream;
use http::{HeaderMap, header::CONTENT_LENGTH};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use tokio::sync::watch;

pub type Error = Box<dyn std::error::Error + Send + Sync>;

pub enum Inbound {
    Http1(Incoming),
    Http2 { stream: RecvStream, unread: Option<u64>, progress: Option<watch::Sender<()>> },
}

impl Inbound {
    /// h2 holds the stream to the length in `headers`. `progress` is told of each piece.
    pub fn http2(
        stream: RecvStream,
        headers: &HeaderMap,
        progress: Option<watch::Sender<()>>,
    ) -> Self {
        let length = || headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let unread = if stream.is_end_stream() { Some(0) } else { length() };
        Self::Http2 { stream, unread, progress }
    }
}

impl http_body::Body for Inbound {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let (stream, unread, progress) = match self.get_mut() {
            Self::Http1(body) => return Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Http2 { stream, unread, progress } => (stream, unread, progress),
        };
        let Some(data) = ready!(stream.poll_data(cx)).transpose()? else {
            return Poll::Ready(ready!(stream.poll_trailers(cx))?.map(Frame::trailers).map(Ok));
        };
        let _ = stream.flow_control().release_capacity(data.len());
        *unread = unread.map(|unread| unread.saturating_sub(data.len() as u64));
        progress.iter().for_each(|progress| progress.send_replace(()));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2 { stream, .. } => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2 { unread, .. } => unread.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}
