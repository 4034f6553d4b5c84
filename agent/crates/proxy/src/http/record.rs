//! The one audit event that each request leaves.

use std::{borrow::Cow, time::Instant};

use http::{StatusCode, request::Parts};
use keyfence_audit::{self as audit, Decision};
use keyfence_policy::Permit;
use keyfence_provider::Injection;

use super::Session;

/// Written on drop, so that a client that leaves early is logged too.
pub struct Record<'a> {
    session: &'a Session,
    method: http::Method,
    path: String,
    started: Instant,
    pub decision: Option<Decision>,
    injected: Vec<audit::Injection>,
    pub status: Option<StatusCode>,
}

impl<'a> Record<'a> {
    pub fn begin(session: &'a Session, head: &Parts) -> Self {
        let (method, path) = (head.method.clone(), head.uri.path().to_owned());
        Self {
            session,
            method,
            path,
            started: Instant::now(),
            decision: None,
            injected: Vec::new(),
            status: None,
        }
    }

    pub fn allow(&mut self, permit: &Permit, injection: &Injection) {
        self.decision = Some(self.session.flow.allow(permit));
        let used = injection.used();
        self.injected = used
            .map(|(provider, credential)| audit::Injection {
                provider: provider.into(),
                credential: credential.into(),
            })
            .collect();
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        let Some(decision) = self.decision.take() else { return };
        let flow = &self.session.flow;
        flow.gate.log.record(audit::Request {
            caller: flow.process.clone(),
            host: flow.host.clone(),
            port: flow.destination.port,
            decision,
            tls: self.session.tls,
            method: Cow::Owned(self.method.as_str().to_owned()),
            path: std::mem::take(&mut self.path),
            status: self.status.map(|status| status.as_u16()),
            latency: self.started.elapsed(),
            injected: std::mem::take(&mut self.injected),
        });
    }
}
