//! The one audit event that each request leaves.

use std::{borrow::Cow, sync::Arc, time::Instant};

use http::{Method, StatusCode, request::Parts};
use keyfence_audit::{self as audit, Decision};
use keyfence_policy::{Denial, Permit};
use keyfence_provider::Injection;

use super::{decided::Decided, labels::Labels, session::Session};
use crate::refusal::Refusal;

/// Written on drop, so that a client that leaves early is logged too.
pub struct Record<'a> {
    session: &'a Session,
    method: Method,
    path: String,
    started: Instant,
    pub decision: Option<Decision>,
    injected: Option<Arc<[audit::Injection]>>,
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
            injected: None,
            status: None,
        }
    }

    /// What is logged if the client leaves while its request waits.
    pub fn hold(&mut self, denial: &Denial) {
        self.decision = Some(Refusal::from(denial.clone()).decision(&self.session.flow.gate.name));
    }

    pub fn sign(&mut self, permit: &Permit, provider: &str, what: &str) {
        let reason = Some(format!("sign {what}"));
        self.decision = Some(Decision { reason, ..self.session.flow.allow(permit) });
        let key = audit::Injection { provider: provider.into(), credential: "key".into() };
        self.injected = Some([key].into());
    }

    pub fn allow(&mut self, Decided { permit, question }: &Decided, injection: &Injection) {
        let mut last = self.session.labels.lock();
        last.take_if(|labels| !labels.fit(permit, injection));
        let labels = last.get_or_insert_with(|| Labels::new(&self.session.flow, permit, injection));
        let mut decision = labels.decision.clone();
        if let Some(push) = question.request.push().filter(|push| !push.updates.is_empty()) {
            decision.reason.get_or_insert_with(|| push.to_string());
        }
        if question.approved {
            let what = decision.reason.map(|reason| format!("{reason}: ")).unwrap_or_default();
            decision.reason = Some(format!("{what}approved by the sandbox's owner"));
        }
        (self.decision, self.injected) = (Some(decision), Some(labels.injected.clone()));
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
            method: name_of(&self.method),
            path: std::mem::take(&mut self.path),
            status: self.status.map(|status| status.as_u16()),
            latency: self.started.elapsed(),
            injected: self.injected.take().unwrap_or_default(),
        });
    }
}

fn name_of(method: &Method) -> Cow<'static, str> {
    match *method {
        Method::GET => "GET".into(),
        Method::POST => "POST".into(),
        _ => method.to_string().into(),
    }
}
