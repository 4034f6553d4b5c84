//! Puts a request to the policy, which alone can give the permit that the later phases need.

use http::{HeaderValue, Uri, header::HOST, request::Parts};
use keyfence_policy::{self as policy, Destination};

use super::{
    decided::{Decided, Question},
    payload::Payload,
    push::Pushing,
    session::Session,
};
use crate::{
    flow::{Flow, Standing},
    refusal::Refusal,
    upstream::host_header,
};

pub async fn decide(
    session: &Session,
    standing: &Standing,
    head: &mut Parts,
    payload: &mut Payload,
) -> Result<Decided, Refusal> {
    if session.flow.is_inference() {
        return route(&session.flow, standing, head);
    }
    let (gate, snapshot) = (&session.flow.gate, &standing.snapshot);
    let request = to_judge(head);
    let admission =
        standing.admission.as_ref().map_err(|denial| snapshot.engine.explain(denial, &request))?;
    if admission.reads_push(&request) {
        let pushing = Pushing { session, standing, head, payload };
        return Box::pin(pushing.decide(admission, request)).await;
    }
    let body = match admission.body_limit(&request) {
        Some(limit) => payload.buffer(limit, gate).await?,
        None => None,
    };
    let permit = admission.decide(&request, body.as_deref())?;
    gate.watcher.permitted(&permit);
    let question = Question { request, body, uri: head.uri.clone(), tls: session.tls, route: None };
    Ok(Decided { permit, question })
}

/// Readdresses a request for inference.local to its route's upstream, and decides on that.
fn route(flow: &Flow, standing: &Standing, head: &mut Parts) -> Result<Decided, Refusal> {
    let snapshot = &standing.snapshot;
    let route = snapshot.credentials.routes().resolve(&standing.holder, head)?;
    let (destination, tls) = (Destination::new(route.host(), route.port()), route.is_secure());
    let host = HeaderValue::try_from(host_header(&destination, tls))
        .map_err(|_| Refusal::Malformed("its route has no host"))?;
    head.headers.insert(HOST, host);
    head.uri = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();

    let request = to_judge(head);
    let permit = snapshot.engine.permit_route(&flow.caller, &destination, &request, None)?;
    let uri = head.uri.clone();
    let question = Question { request, body: None, uri, tls, route: Some(route) };
    Ok(Decided { permit, question })
}

fn to_judge(head: &Parts) -> policy::Request {
    policy::Request::new(
        &head.method,
        head.uri.path_and_query().map_or("", |path| path.as_str()),
        &head.headers,
    )
}
