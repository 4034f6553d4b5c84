//! A body on its way through the proxy, in either direction.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use keyfence_provider::{BodyMasker, Masker};

use super::{Error, pace::Pace};
use crate::lease::{Claim, Lease};

/// Where a body's frames come from: a client, or an upstream.
pub trait Source: http_body::Body<Data = Bytes, Error = Error> + Unpin + Sized {
    /// For when it has been read to its end.
    fn finish(self) {}
}

pub struct Body<S> {
    /// Frames that go before anything more is read.
    ready: VecDeque<Frame<Bytes>>,
    rest: Option<Box<Rest<S>>>,
}

struct Rest<S> {
    source: S,
    lease: Lease,
    masker: Option<BodyMasker>,
    /// What the masker holds back still counts towards the length.
    unsent: Option<u64>,
    pace: Option<Pace>,
    /// Why it broke off, from the poll that found that out until the next.
    failure: Option<Error>,
}

impl<S: Source> Body<S> {
    pub fn empty() -> Self {
        Self::whole(Bytes::new())
    }

    pub fn whole(bytes: Bytes) -> Self {
        Self {
            ready: (!bytes.is_empty()).then(|| Frame::data(bytes)).into_iter().collect(),
            rest: None,
        }
    }

    /// Goes on with `source` as it arrives, with secrets masked, for as long as `lease` holds.
    pub fn followed_by(mut self, source: S, lease: Lease, masker: Option<Masker>) -> Self {
        let masker = masker.map(Masker::body);
        let (ended, unsent) =
            (http_body::Body::is_end_stream(&source), http_body::Body::size_hint(&source).exact());
        self.rest =
            Some(Box::new(Rest { source, lease, masker, unsent, pace: None, failure: None }));
        if ended {
            self.finish();
        }
        self
    }

    /// Whether to hand out one piece at a time, so that nothing gathers behind a slow reader.
    pub fn set_paced(&mut self, paced: bool) {
        if let Some(rest) = &mut self.rest {
            rest.pace = paced.then(Pace::default);
        }
    }

    /// The request that it belongs to, until its source has ended.
    pub(super) fn claim(&self) -> Option<Arc<dyn Claim>> {
        self.rest.as_ref().map(|rest| rest.lease.claim().clone())
    }

    /// How much of it is already in memory.
    pub fn buffered(&self) -> usize {
        length(self.ready.iter()) as usize
    }

    /// Puts back frames that were taken from it.
    pub fn unread(&mut self, frames: Vec<Frame<Bytes>>) {
        frames.into_iter().rev().for_each(|frame| self.ready.push_front(frame));
    }

    fn finish(&mut self) {
        let Some(rest) = self.rest.take() else { return };
        self.ready.extend(rest.masker.and_then(|mut masker| masker.finish()).map(Frame::data));
        rest.source.finish();
    }

    /// Moves one frame of the source to `ready`.
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let Some(rest) = self.rest.as_deref_mut() else { return Poll::Ready(Ok(())) };
        let polled = ready!(
            rest.lease.poll(cx, |cx| http_body::Body::poll_frame(Pin::new(&mut rest.source), cx))
        );
        let frame = polled.inspect_err(|revoked| rest.lease.report(revoked))?.transpose()?;
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => {
                let before = self.ready.len();
                match &mut rest.masker {
                    Some(masker) => self.ready.extend(masker.push(data).map(Frame::data)),
                    None => self.ready.push_back(Frame::data(data)),
                }
                rest.unsent = rest
                    .unsent
                    .map(|unsent| unsent.saturating_sub(length(self.ready.iter().skip(before))));
                // hyper stops asking once it has a body's announced length, so what the masker holds
                // back must go now.
                if http_body::Body::is_end_stream(&rest.source) {
                    self.finish();
                }
            }
            Some(Err(mut trailers)) => {
                if let (Some(masker), Some(headers)) = (&rest.masker, trailers.trailers_mut()) {
                    masker.trailers(headers);
                }
                self.finish();
                self.ready.push_back(trailers);
            }
            None => self.finish(),
        }
        Poll::Ready(Ok(()))
    }
}

fn length<'a>(frames: impl Iterator<Item = &'a Frame<Bytes>>) -> u64 {
    frames.filter_map(Frame::data_ref).map(|data| data.len() as u64).sum()
}

impl<S: Source> http_body::Body for Body<S> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if let Some(rest) = &mut self.rest {
            if let Some(failure) = rest.failure.take() {
                return Poll::Ready(Some(Err(failure)));
            }
            if let Some(pace) = &rest.pace {
                ready!(pace.poll_turn(cx));
            }
        }
        while self.ready.is_empty() && self.rest.is_some() {
            if let (Err(failure), Some(rest)) = (ready!(self.poll_source(cx)), &mut self.rest) {
                // On an error hyper drops what it has not written, the head too. A client that gets
                // nothing at all on a used connection takes its request for unread, and sends it again.
                rest.failure = Some(failure);
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        let frame = self.ready.pop_front();
        Poll::Ready(match self.rest.as_ref().and_then(|rest| rest.pace.as_ref()) {
            Some(pace) => frame.map(|frame| Ok(frame.map_data(|data| pace.lend(data)))),
            None => frame.map(Ok),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.ready.is_empty() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let unsent = self.rest.as_ref().map_or(Some(0), |rest| rest.unsent);
        unsent.map_or_else(SizeHint::new, |unsent| {
            SizeHint::with_exact(unsent + length(self.ready.iter()))
        })
    }
}
