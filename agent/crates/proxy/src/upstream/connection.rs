//! One upstream connection, which takes requests in the same form whichever HTTP it speaks.

use std::{
    sync::Arc,
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

use http::Response;

use super::{
    Dialer, Target,
    addresses::{Guard, Reached},
    failure::{Failure, Outgoing},
    health::Health,
    http1, http2,
};
use crate::{body::Inbound, budget::Share, refusal::Refusal};

/// Opening a connection takes two round trips. On one machine or in one rack, it takes less than this.
const DISTANT: Duration = Duration::from_millis(10);

pub struct Connection {
    sender: Sender,
    pub target: Arc<Target>,
    pub reached: Reached,
    /// Held by the task that drives the connection, by its pool, and by each user.
    pub health: Arc<Health>,
    /// The one that drives it.
    pub thread: ThreadId,
    pub is_distant: bool,
}

enum Sender {
    Http1(http1::Sender),
    Http2(http2::Sender),
}

impl Connection {
    pub async fn open(
        dialer: &Dialer,
        target: Target,
        guard: Guard<'_>,
        share: &Share,
    ) -> Result<Self, Refusal> {
        let started = Instant::now();
        let (stream, reached) = dialer.open(&target, guard).await?;
        let (thread, is_distant) = (thread::current().id(), started.elapsed() > DISTANT);
        let opened = if stream.negotiated_http2() || target.http2 && target.tls.is_none() {
            let opened = http2::Sender::open(stream, target.tls.is_some(), share).await;
            opened.map(|(sender, health)| (Sender::Http2(sender), health))
        } else {
            let opened = http1::Sender::open(stream).await;
            opened.map(|(sender, health)| (Sender::Http1(sender), health))
        };
        let (sender, health) =
            opened.map_err(|error| Refusal::upstream(&target.destination, &*error))?;
        Ok(Self { sender, target: Arc::new(target), reached, health, thread, is_distant })
    }

    /// Another handle on an HTTP/2 connection.
    pub fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else { return None };
        let (target, health) = (self.target.clone(), self.health.clone());
        Some(Self { sender: Sender::Http2(sender.clone()), target, health, ..*self })
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    /// Asked of one that is in a pool. If it says yes, the request must take it.
    pub fn admit(&self, share: &Share, only_reads: bool) -> bool {
        let Sender::Http2(sender) = &self.sender else { return true };
        sender.admit(Arc::strong_count(&self.health).saturating_sub(2), share, only_reads)
    }

    /// For a response that is long, and that someone is reading.
    pub fn widen(&self) {
        if let (Sender::Http2(sender), true) = (&self.sender, self.is_distant) {
            sender.window.grow();
        }
    }

    pub async fn is_ready(&mut self) -> bool {
        let Sender::Http1(sender) = &mut self.sender else { return true };
        sender.is_ready().await
    }

    pub async fn send(
        &mut self,
        request: Outgoing,
        share: &Share,
    ) -> Result<Response<Inbound>, Box<Failure>> {
        let waiting = self.health.wait();
        let sent = match &mut self.sender {
            Sender::Http1(sender) => sender.send(request, share).await,
            Sender::Http2(sender) => sender.send(request, share, &self.health).await,
        };
        sent.inspect(|_| waiting.answered()).map_err(|mut failure| {
            if self.health.was_silent() {
                failure.error = "the connection went silent".into();
            }
            failure
        })
    }
}
