//! The path of one request, a phase on each line of [`exchange`].

use http::{Method, Request, Response, header::EXPECT, request::Parts};
use hyper::body::Incoming;

use super::{
    decide::decide, forward::Relay, head, inject::inject, payload::Payload, record::Record,
    respond::respond, session::Session,
};
use crate::{body::Body, refusal::Refusal, upstream::Reply};

async fn exchange(
    session: &Session,
    mut head: Parts,
    payload: &mut Payload,
    record: &mut Record<'_>,
) -> Result<Response<Body<Reply>>, Refusal> {
    session.check_connection()?;
    head::prepare_request(&mut head, session)?;
    let slot = session.take_slot(&head)?;
    let standing = session.flow.standing().await;
    let decided = decide(session, &standing, &mut head, payload).await?;
    let injection = inject(session, &standing, &decided, &mut head, payload).await?;
    record.allow(&decided.permit, &injection);
    let mut relay = Relay::begin(session, &standing, decided, injection, slot);
    let reply = relay.forward(session, head, payload).await?;
    respond(relay, reply)
}

/// Answers a request, with a refusal if need be, and logs one event for it.
pub async fn answer(session: &Session, request: Request<Incoming>) -> Response<Body<Reply>> {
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
