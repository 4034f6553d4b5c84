//! What the requests on one connection have in common.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{header::UPGRADE, request::Parts};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    activity::{Activity, Busy},
    labels::Labels,
};
use crate::{budget::Share, flow::Flow, io::Width, refusal::Refusal};

pub struct Session {
    pub flow: Arc<Flow>,
    pub tls: bool,
    pub server_name: Option<String>,
    /// See [`framing`](super::framing).
    pub ambiguous: Arc<AtomicBool>,
    activity: Activity,
    width: Width,
    pub labels: Mutex<Option<Labels>>,
    /// Why the connection was refused, until a request has come that can be told.
    pub refused: Mutex<Option<Refusal>>,
}

/// Counts a request against the sandbox's limits, and keeps its connection from seeming idle.
pub struct Slot {
    pub share: Share,
    _counted: (OwnedSemaphorePermit, Busy),
}

impl Session {
    pub fn new(
        flow: Arc<Flow>,
        tls: bool,
        server_name: Option<String>,
        width: Width,
        refused: Option<Refusal>,
    ) -> Self {
        Self {
            flow,
            tls,
            server_name,
            ambiguous: Arc::default(),
            activity: Activity::new(),
            width,
            labels: Mutex::default(),
            refused: Mutex::new(refused),
        }
    }

    /// The policy is asked again for each request, but a failed dial stands.
    pub fn check_connection(&self) -> Result<(), Refusal> {
        let refused = self.refused.lock().take();
        refused.filter(|refusal| !matches!(refusal, Refusal::Policy(_))).map_or(Ok(()), Err)
    }

    pub fn take_slot(&self, head: &Parts) -> Result<Slot, Refusal> {
        let (slots, limit) = match head.headers.contains_key(UPGRADE) {
            true => (&self.flow.gate.websockets, "WebSockets"),
            false => (&self.flow.gate.requests, "requests"),
        };
        let permit = slots.clone().try_acquire_owned().map_err(|_| Refusal::Limit(limit))?;
        let share = self.flow.gate.budget.share();
        self.width.set_narrow(share.is_narrow());
        Ok(Slot { share, _counted: (permit, self.activity.begin()) })
    }

    /// How long the connection may be without a request, and then how long it may take to close.
    pub fn patience(&self) -> Duration {
        self.flow.gate.proxy.limits.header_time()
    }

    /// Runs `serving`, unless the connection is idle for too long.
    pub async fn until_idle<T>(&self, serving: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            served = serving => Some(served),
            () = self.activity.fall_idle(self.patience()) => None,
        }
    }

    pub fn saw_ambiguous_framing(&self) -> bool {
        self.ambiguous.swap(false, Relaxed)
    }
}
