//! Puts credentials into a permitted request.

use http::request::Parts;
use keyfence_provider::{InjectError, Injection};

use super::{decided::Decided, payload::Payload, session::Session};
use crate::{flow::Standing, refusal::Refusal};

pub async fn inject(
    session: &Session,
    standing: &Standing,
    Decided { permit, question }: &Decided,
    head: &mut Parts,
    payload: &mut Payload,
) -> Result<Injection, Refusal> {
    let credentials = &standing.snapshot.credentials;
    let mut injection = match &question.route {
        Some(route) => Box::pin(credentials.inject_route(route, permit, head)).await?,
        None => credentials.inject(permit, &standing.holder, question.tls, head).await?,
    };
    // A signature covers the body, and some endpoints have placeholders resolved in it.
    if let Some(limit) = injection.body_limit() {
        let body = payload.buffer(limit, &session.flow.gate).await?;
        let body = body.ok_or_else(|| InjectError::body_too_large(limit))?;
        payload.replace(injection.finish(head, body)?);
    }
    Ok(injection)
}
