//! A request's body before it is forwarded: streamed if possible, and read whole where it must be.

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use crate::{
    body::{Body, Inbound, Upload},
    gate::Gate,
    lease::Lease,
    limits::BODY_TIME,
    refusal::Refusal,
};

pub struct Payload {
    read: Bytes,
    /// `None` once it has all been read.
    rest: Option<Upload>,
}

/// Bytes that count against the sandbox's allowance for as long as anyone holds them.
struct Counted {
    bytes: Vec<u8>,
    allowance: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Payload {
    pub fn new(body: Inbound) -> Self {
        Self { read: Bytes::new(), rest: (!body.is_end_stream()).then(|| Upload::new(body)) }
    }

    /// The whole body, or `None` if it is longer than `limit`.
    pub async fn buffer(&mut self, limit: usize, gate: &Gate) -> Result<Option<Bytes>, Refusal> {
        let fits = |rest: &Upload| {
            rest.size_hint().lower() <= limit.saturating_sub(self.read.len()) as u64
        };
        if self.rest.as_ref().is_some_and(fits) {
            let reading = timeout(BODY_TIME, Box::pin(self.read_past(limit, gate))).await;
            reading.map_err(|_| Refusal::Malformed("its body took too long to arrive"))??;
        }
        Ok((self.rest.is_none() && self.read.len() <= limit).then(|| self.read.clone()))
    }

    async fn read_past(&mut self, limit: usize, gate: &Gate) -> Result<(), Refusal> {
        let reserve = |length: usize| {
            let permit = gate
                .buffered
                .clone()
                .try_acquire_many_owned(u32::try_from(length).unwrap_or(u32::MAX));
            permit.map_err(|_| Refusal::Limit("buffered bytes"))
        };
        let mut buffer =
            Counted { bytes: self.read.to_vec(), allowance: reserve(self.read.len())? };
        while let Some(rest) = self.rest.as_mut().filter(|_| buffer.bytes.len() <= limit) {
            match rest
                .frame()
                .await
                .transpose()
                .map_err(|_| Refusal::Malformed("its body broke off"))?
            {
                None => self.rest = None,
                Some(frame) => {
                    let data = frame.into_data().unwrap_or_default();
                    buffer.allowance.merge(reserve(data.len())?);
                    buffer.bytes.extend_from_slice(&data);
                }
            }
        }
        self.read = Bytes::from_owner(buffer);
        Ok(())
    }

    /// Puts `body` in place of one that was read whole.
    pub fn replace(&mut self, body: Bytes) {
        self.read = body;
    }

    pub fn take(&mut self, lease: &Lease) -> Body<Upload> {
        let read = Body::whole(std::mem::take(&mut self.read));
        match self.rest.take() {
            Some(rest) => read.followed_by(rest, lease.clone(), None),
            None => read,
        }
    }
}
