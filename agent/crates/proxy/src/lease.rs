//! Ends a tunnel, WebSocket or stream when a change of policy no longer allows it.
//!
//! A lease starts from the very snapshot that allowed its subject, so no change can slip by between
//! the decision and the watch. It is checked before each piece is passed on, so nothing moves once
//! the change has been made.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use tokio::sync::futures::OwnedNotified;

use crate::{refusal::Refusal, snapshot::Snapshot};

/// Something that was allowed, and can be judged again.
pub trait Claim: Send + Sync {
    /// The snapshot that is in force now.
    fn current(&self) -> Arc<Snapshot>;

    /// Logs why it ended.
    fn report(&self, refusal: &Refusal);

    fn holds_under(&self, snapshot: &Snapshot) -> bool;
}

pub struct Lease {
    claim: Arc<dyn Claim>,
    /// The newest snapshot under which the claim is known to hold.
    snapshot: Arc<Snapshot>,
    alarm: Option<Pin<Box<OwnedNotified>>>,
}

impl Lease {
    pub fn new(claim: Arc<dyn Claim>, snapshot: Arc<Snapshot>) -> Self {
        Self { claim, snapshot, alarm: None }
    }

    pub fn claim(&self) -> &Arc<dyn Claim> {
        &self.claim
    }

    fn check(&mut self) -> Result<(), Refusal> {
        while self.snapshot.is_superseded() {
            let current = self.claim.current();
            if !self.claim.holds_under(&current) {
                return Err(Refusal::Revoked);
            }
            (self.snapshot, self.alarm) = (current, None);
        }
        Ok(())
    }

    /// Logs the end of something that was already under way.
    pub fn report(&self, refusal: &Refusal) {
        self.claim.report(refusal);
    }

    /// Polls `work` only while the claim holds, and wakes the task when that may have changed.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Refusal>> {
        self.check()?;
        if let Poll::Ready(done) = work(cx) {
            return Poll::Ready(Ok(done));
        }
        let alarm = self.alarm.get_or_insert_with(|| Box::pin(self.snapshot.alarm()));
        if alarm.as_mut().poll(cx).is_ready() || self.snapshot.is_superseded() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    pub async fn guard<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Refusal> {
        let mut work = pin!(work);
        poll_fn(|cx| self.poll(cx, |cx| work.as_mut().poll(cx))).await
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        Self::new(self.claim.clone(), self.snapshot.clone())
    }
}
