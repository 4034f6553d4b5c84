//! The path of one request: check, decide, inject, forward, and record.

use http::{
    HeaderValue, Method, Request, Response, StatusCode, Uri, Version,
    header::{EXPECT, HOST, UPGRADE},
    request::Parts,
};
use hyper::body::Incoming;
use keyfence_policy::{self as policy, Destination, Permit};
use keyfence_provider::{InjectError, Injection};

use super::{
    Body, Session, head,
    payload::Payload,
    permitted::{Permitted, Question},
    record::Record,
    websocket::WebSocket,
};
use crate::{
    flow::{Flow, Standing},
    lease::Lease,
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
        session.activity.begin(),
    );
    let standing = flow.standing().await;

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

    let Decided { permit, injection, question } = decided;
    let (tls, masker) = (question.tls, injection.masker().cloned());
    let claim = Permitted::new(flow, &standing, question, injection, slot);
    let mut lease = Lease::new(claim.clone(), standing.snapshot.clone());
    let client_upgrade = head.extensions.remove().filter(|_| claim.question.request.is_upgrade());
    let http2 = if tls {
        client_upgrade.is_none()
    } else {
        head.version == Version::HTTP_2 && !session.tls
    };
    let request = Request::from_parts(head, payload.take(&lease));
    let dialled = |address| claim.note_address(address, &standing.snapshot);
    let (response, connection) =
        lease.guard(flow.gate.pool.forward(&permit, tls, http2, request, &dialled)).await??;

    let (mut head, body) = response.into_parts();
    let server_upgrade = head.extensions.remove();
    // Among them is the reason phrase, which could echo a secret.
    head.extensions.clear();
    head.version = Version::HTTP_11;
    head::strip(&mut head.headers);
    masker.iter().for_each(|masker| masker.headers(&mut head.headers));
    if head.status != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(Response::from_parts(head, Body::response(body, lease, masker, connection)));
    }
    let (Some(client), Some(server)) = (client_upgrade, server_upgrade) else {
        let cause = "it switched protocols unasked".to_owned();
        return Err(Refusal::Upstream { destination: permit.destination().clone(), cause });
    };
    head::mark_websocket(&mut head.headers);
    WebSocket { claim, lease, masker }.spawn(client, server);
    Ok(Response::from_parts(head, Body::empty()))
}

struct Decided {
    permit: Permit,
    injection: Injection,
    question: Question,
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
    let question = Question { request, body, uri: head.uri.clone(), tls: session.tls, route: None };
    let injection =
        snapshot.credentials.inject(&permit, &standing.holder, session.tls, head).await?;
    Ok(Decided { permit, injection, question })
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
    let uri = head.uri.clone();
    let injection = snapshot.credentials.inject_route(&route, &permit, head).await?;
    let question = Question { request, body: None, uri, tls: target.tls, route: Some(route) };
    Ok(Decided { permit, injection, question })
}

fn to_judge(head: &Parts) -> policy::Request {
    policy::Request::new(
        &head.method,
        head.uri.path_and_query().map_or("", |path| path.as_str()),
        &head.headers,
    )
}
