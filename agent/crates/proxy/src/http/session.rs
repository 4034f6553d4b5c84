//! What the requests on one connection have in common.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use http::{header::UPGRADE, request::Parts};
use parking_lot::Mutex;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{
    activity::{Activity, Busy},
    labels::Labels,
};
use crate::{flow::Flow, refusal::Refusal};

pub struct Session {
    pub flow: Arc<Flow>,
    pub tls: bool,
    pub server_name: Option<String>,
    /// See [`framing`](super::framing).
    pub ambiguous: Arc<AtomicBool>,
    activity: Activity,
    pub labels: Mutex<Option<Labels>>,
    /// Why the connection was refused, until a request has come that can be told.
    pub refused: Mutex<Option<Refusal>>,
}

/// Counts a request against the sandbox's limit, and keeps its connection from seeming idle.
pub struct Slot {
    _counted: (OwnedSemaphorePermit, Busy),
}

impl Session {
    pub fn new(
        flow: Arc<Flow>,
        tls: bool,
        server_name: Option<String>,
        refused: Option<Refusal>,
    ) -> Self {
        Self {
            flow,
            tls,
            server_name,
            ambiguous: Arc::default(),
            activity: Activity::new(),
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
        Ok(Slot { _counted: (permit, self.activity.begin()) })
    }

    /// Drives `connection`, and asks it to `close` once it has been idle for too long.
    pub async fn serve_until_idle<C: Future<Output = hyper::Result<()>>>(
        &self,
        mut connection: Pin<Box<C>>,
        close: impl FnOnce(Pin<&mut C>),
    ) -> hyper::Result<()> {
        let patience = self.flow.gate.proxy.limits.header_time();
        tokio::select! {
            biased;
            served = &mut connection => served,
            () = self.activity.fall_idle(patience) => {
                close(connection.as_mut());
                timeout(patience, connection).await.unwrap_or(Ok(()))
            }
        }
    }

    pub fn saw_ambiguous_framing(&self) -> bool {
        self.ambiguous.swap(false, Relaxed)
    }
}
