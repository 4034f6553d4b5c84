//! Bytes that count against a sandbox's allowance for as long as anyone holds them.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::refusal::Refusal;

pub struct Held {
    bytes: Vec<u8>,
    allowance: OwnedSemaphorePermit,
}

impl Held {
    pub fn new(allowance: &Arc<Semaphore>) -> Result<Self, Refusal> {
        Ok(Self { bytes: Vec::new(), allowance: reserve(allowance, 0)? })
    }

    pub fn push(&mut self, data: &[u8]) -> Result<(), Refusal> {
        self.charge(data.len())?;
        self.bytes.extend_from_slice(data);
        Ok(())
    }

    /// Counts memory that is kept elsewhere.
    pub fn charge(&mut self, length: usize) -> Result<(), Refusal> {
        self.allowance.merge(reserve(self.allowance.semaphore(), length)?);
        Ok(())
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn reserve(allowance: &Arc<Semaphore>, length: usize) -> Result<OwnedSemaphorePermit, Refusal> {
    let permit =
        allowance.clone().try_acquire_many_owned(u32::try_from(length).unwrap_or(u32::MAX));
    permit.map_err(|_| Refusal::Limit("buffered bytes"))
}
