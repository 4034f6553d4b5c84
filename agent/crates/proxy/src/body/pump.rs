//! Sends a body on an HTTP/2 stream, as fast as the peer's windows allow.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::{Body as _, Frame};

use super::{Body, Error, Source};
use crate::lease::Claim;

pub struct Pump {
    stream: SendStream<Bytes>,
    /// A piece that waits for room.
    held: Option<Bytes>,
    stops_short: bool,
    claim: Option<Arc<dyn Claim>>,
}

/// Keeps its request counted against the sandbox's limits for as long as h2 holds it.
struct Counted {
    data: Bytes,
    _claim: Arc<dyn Claim>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Pump {
    pub fn new(stream: SendStream<Bytes>) -> Self {
        Self { stream, held: None, stops_short: false, claim: None }
    }

    /// Sends a response, but the piece that completes its announced length only after `gate`.
    pub async fn send<S: Source>(&mut self, mut body: Body<S>, gate: Option<impl Future>) {
        (self.stops_short, self.claim) = (gate.is_some(), body.claim());
        let _ = poll_fn(|cx| self.poll(cx, &mut body, |_| {})).await;
        if let Some(gate) = gate.filter(|_| self.held.is_some()) {
            gate.await;
            self.stops_short = false;
            let _ = poll_fn(|cx| self.poll(cx, &mut body, |_| {})).await;
        }
    }

    /// Ready when the body has been sent or the stream has failed, which its other half will tell.
    /// An error is the body's own. `taken` sees each frame that leaves the body.
    pub fn poll<S: Source>(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut Body<S>,
        mut taken: impl FnMut(&Frame<Bytes>),
    ) -> Poll<Result<(), Error>> {
        while self.stream.poll_reset(cx).is_pending() {
            if let Some(data) = &self.held {
                if self.stops_short && body.size_hint().exact() == Some(0) {
                    break;
                }
                // Room is claimed only for a piece in hand, so a quiet stream holds none.
                self.stream.reserve_capacity(data.len().min(1));
                while !data.is_empty() && self.stream.capacity() == 0 {
                    let Some(Ok(_)) = ready!(self.stream.poll_capacity(cx)) else {
                        return Poll::Ready(Ok(()));
                    };
                }
                let (data, is_last) = (self.held.take().unwrap_or_default(), body.is_end_stream());
                let data = match self.claim.clone() {
                    Some(claim) => Bytes::from_owner(Counted { data, _claim: claim }),
                    None => data,
                };
                if self.stream.send_data(data, is_last).is_err() || is_last {
                    break;
                }
            }
            // Never the peer's own reason: after NO_ERROR or REFUSED_STREAM, a part would pass for
            // the whole, or for nothing.
            let frame = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose();
            let frame = frame.inspect_err(|_| self.stream.send_reset(Reason::INTERNAL_ERROR))?;
            match frame.inspect(&mut taken).map(Frame::into_data) {
                Some(Ok(data)) => self.held = Some(data),
                Some(Err(trailers)) => {
                    let _ = self.stream.send_trailers(trailers.into_trailers().unwrap_or_default());
                    break;
                }
                None => self.held = Some(Bytes::new()),
            }
        }
        Poll::Ready(Ok(()))
    }
}
