//! What a connection's last allowed request was logged with. The next nearly always shares it, and
//! memory that another thread frees is the dearest kind to allocate.

use std::sync::Arc;

use keyfence_audit::{self as audit, Decision, Verdict};
use keyfence_policy::{Layer, Permit};
use keyfence_provider::Injection;

use crate::flow::Flow;

pub struct Labels {
    layer: Layer,
    pub decision: Decision,
    pub injected: Arc<[audit::Injection]>,
}

impl Labels {
    pub fn new(flow: &Flow, permit: &Permit, injection: &Injection) -> Self {
        let injected = Arc::from_iter(injection.used().map(|(provider, credential)| {
            audit::Injection { provider: provider.into(), credential: credential.into() }
        }));
        Self { layer: permit.layer().clone(), decision: flow.allow(permit), injected }
    }

    /// What audit mode let pass has a reason of its own each time.
    pub fn fit(&self, permit: &Permit, injection: &Injection) -> bool {
        let names = self.injected.iter().map(|used| (&*used.provider, &*used.credential));
        self.decision.verdict == Verdict::Allowed
            && permit.audited().is_none()
            && self.decision.entry.as_deref() == Some(permit.entry())
            && self.layer == *permit.layer()
            && names.eq(injection.used())
    }
}
