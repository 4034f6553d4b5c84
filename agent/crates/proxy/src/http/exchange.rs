//! The path of one request: check, decide, inject, forward, and record.

use std::{
    net::IpAddr,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode, Uri, Version,
    header::{EXPECT, HOST, UPGRADE},
    request::Parts,
};
use hyper::body::Incoming;
use keyfence_policy::{self as policy, Denial, Destination, Permit};
use keyfence_provider::{InjectError, Injection};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::{Body, Session, head, payload::Payload, record::Record, websocket::WebSocket};
use crate::{
    Snapshot,
    flow::{Flow, Standing},
    lease::{Claim, Lease},
    refusal::Refusal,
    upstream::Target,
};

/// Answers a request, with a refusal if need be, and logs one event for it.
pub async fn answer(session: &Session, request: Request<Incoming>) -> Response<Body> {
    let flow = &session.flow;
    let (head, body) = request.into_parts();
    let awaits_continue = head.headers.contains_key(EXPECT);
    let mut record = Record::begin(session, &head);
    let mut payload = Payload::new(body);
    let bodiless = head.method == Method::HEAD;
    let response = match exchange(session, head, &mut payload, &mut record).await {
        Ok(response) => {
            record.status = Some(response.status());
            response
        }
        Err(refusal) => {
            if !awaits_continue {
                payload.discard();
            }
            let decision = flow.note(&refusal);
            let response = refusal.response(&decision, &flow.process.binary);
            (record.status, record.decision) = (Some(response.status()), Some(decision));
            response.map(Body::whole)
        }
    };
    // Over HTTP/2, hyper would send whatever we or the upstream put there.
    if bodiless { response.map(|_| Body::empty()) } else { response }
}

async fn exchange(
    session: &Session,
    mut head: Parts,
    payload: &mut Payload,
    record: &mut Record<'_>,
) -> Result<Response<Body>, Refusal> {
    let flow = &session.flow;
    // The policy is asked again for each request, but a failed dial stands.
    if let Some(refusal) =
        session.refused.lock().take().filter(|refusal| !matches!(refusal, Refusal::Policy(_)))
    {
        return Err(refusal);
    }
    head::prepare_request(&mut head, session)?;
    let (slots, limit) = match head.headers.contains_key(UPGRADE) {
        true => (&flow.gate.websockets, "WebSockets"),
        false => (&flow.gate.requests, "requests"),
    };
    let slot = (
        slots.clone().try_acquire_owned().map_err(|_| Refusal::Limit(limit))?,
        session.begin_request(),
    );
    let standing = flow.standing().await;
    let uri = head.uri.clone();

    let mut decided = if flow.is_inference() {
        Box::pin(route(flow, &standing, &mut head)).await?
    } else {
        decide(session, &standing, &mut head, payload).await?
    };
    if let Some(limit) = decided.injection.body_limit() {
        let body = payload
            .buffer(limit, &flow.gate)
            .await?
            .ok_or_else(|| InjectError::body_too_large(limit))?;
        payload.replace(decided.injection.finish(&mut head, body)?);
    }
    record.allow(&decided.permit, &decided.injection);

    let Decided { permit, injection, question, tls } = decided;
    let routed = question.route.iter().map(|(provider, _)| provider.as_str());
    let providers = injection.used().map(|(provider, _)| provider).chain(routed);
    let providers = Mutex::new(providers.map(str::to_owned).collect());
    let claim = Arc::new(Permitted {
        flow: flow.clone(),
        question,
        providers,
        address: OnceLock::new(),
        _slot: slot,
    });
    let mut lease = Lease::new(claim.clone(), standing.snapshot.clone());
    let client_upgrade = head.extensions.remove().filter(|_| claim.question.request.is_upgrade());
    let http2 = if tls {
        client_upgrade.is_none()
    } else {
        head.version == Version::HTTP_2 && !session.tls
    };
    let request = Request::from_parts(head, payload.take(&lease));
    let (response, connection) =
        lease.guard(flow.gate.pool.forward(&permit, tls, http2, request)).await??;
    claim.address.get_or_init(|| connection.address());

    let (mut head, body) = response.into_parts();
    let server_upgrade = head.extensions.remove();
    // Among them is the reason phrase, which could echo a secret.
    head.extensions.clear();
    head.version = Version::HTTP_11;
    head::strip(&mut head.headers);
    let masker = injection.masker().cloned();
    masker.iter().for_each(|masker| masker.headers(&mut head.headers));
    if head.status != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(Response::from_parts(head, Body::response(body, lease, masker, connection)));
    }
    let (Some(client), Some(server)) = (client_upgrade, server_upgrade) else {
        let cause = "it switched protocols unasked".to_owned();
        return Err(Refusal::Upstream { destination: permit.destination().clone(), cause });
    };
    head::mark_websocket(&mut head.headers);
    WebSocket { claim, lease, uri, tls, masker }.spawn(client, server);
    Ok(Response::from_parts(head, Body::empty()))
}

struct Decided {
    permit: Permit,
    injection: Injection,
    question: Question,
    /// Whether the upstream is reached over TLS.
    tls: bool,
}

/// What was put to the policy, kept so that it can be put again.
pub struct Question {
    pub request: policy::Request,
    body: Option<Bytes>,
    /// The provider and the upstream of an inference route.
    route: Option<(String, Destination)>,
}

async fn decide(
    session: &Session,
    standing: &Standing,
    head: &mut Parts,
    payload: &mut Payload,
) -> Result<Decided, Refusal> {
    let (gate, snapshot) = (&session.flow.gate, &standing.snapshot);
    let request = to_judge(head);
    let admission =
        standing.admission.as_ref().map_err(|denial| snapshot.engine.explain(denial, &request))?;
    let body = match admission.body_limit(&request) {
        Some(limit) => payload.buffer(limit, gate).await?,
        None => None,
    };
    let permit = admission.decide(&request, body.as_deref())?;
    gate.watcher.permitted(&permit);
    let injection =
        snapshot.credentials.inject(&permit, &standing.holder, session.tls, head).await?;
    Ok(Decided {
        permit,
        injection,
        question: Question { request, body, route: None },
        tls: session.tls,
    })
}

async fn route(flow: &Flow, standing: &Standing, head: &mut Parts) -> Result<Decided, Refusal> {
    let snapshot = &standing.snapshot;
    let route = snapshot.credentials.routes().resolve(&standing.holder, head)?;
    let target = Target {
        destination: Destination::new(route.host(), route.port()),
        tls: route.is_secure(),
        http2: false,
    };
    let host = HeaderValue::try_from(target.authority())
        .map_err(|_| Refusal::Malformed("its route has no host"))?;
    head.headers.insert(HOST, host);
    head.uri = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();

    let request = to_judge(head);
    let permit = snapshot.engine.permit_route(&flow.caller, &target.destination, &request, None)?;
    let injection = snapshot.credentials.inject_route(&route, &permit, head).await?;
    Ok(Decided {
        permit,
        injection,
        question: Question {
            request,
            body: None,
            route: Some((route.provider().to_owned(), target.destination)),
        },
        tls: target.tls,
    })
}

fn to_judge(head: &Parts) -> policy::Request {
    policy::Request::new(
        &head.method,
        head.uri.path_and_query().map_or("", |path| path.as_str()),
        &head.headers,
    )
}

/// A request that was let through, for as long as it, its response or its WebSocket lasts.
pub struct Permitted {
    pub flow: Arc<Flow>,
    pub question: Question,
    /// Those whose credential or route it used.
    providers: Mutex<Vec<String>>,
    address: OnceLock<Option<IpAddr>>,
    /// Counts it against the sandbox's limit, and keeps its connection from seeming idle.
    _slot: (OwnedSemaphorePermit, Arc<()>),
}

impl Permitted {
    /// For a credential that went into a WebSocket message, after the request itself.
    pub fn note_use(&self, injection: &Injection) {
        let mut providers = self.providers.lock();
        providers.extend(injection.used().map(|(provider, _)| provider.to_owned()));
        providers.sort();
        providers.dedup();
    }

    fn decide_again(&self, snapshot: &Snapshot) -> Result<Permit, Denial> {
        let Question { request, body, route } = &self.question;
        match route {
            Some((_, upstream)) => {
                snapshot.engine.permit_route(&self.flow.caller, upstream, request, None)
            }
            None => self.flow.admit(snapshot)?.decide(request, body.as_deref()),
        }
    }
}

impl Claim for Permitted {
    fn flow(&self) -> &Flow {
        &self.flow
    }

    fn holds_under(&self, snapshot: &Snapshot) -> bool {
        let address = self.address.get().copied().flatten();
        let reachable =
            |permit: Permit| address.is_none_or(|address| permit.check_address(address).is_ok());
        self.providers.lock().iter().all(|provider| snapshot.has_provider(provider))
            && self.decide_again(snapshot).is_ok_and(reachable)
    }
}
