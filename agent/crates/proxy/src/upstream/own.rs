//! The agent's own requests: verification probes and token exchanges.
//!
//! Any user can write the profile that names their destination, so they get the same address check
//! as a sandbox's request to an exact host.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, header::HOST, uri::Scheme};
use http_body_util::{BodyExt, Limited};
use keyfence_policy::{Caller, Destination, Engine, Layers};
use keyfence_provider::{BoxFuture, Http, Unreachable};

use super::{Dialer, Target, connection::Connection, host_header};
use crate::{
    body::{Body, Error},
    budget::Budget,
    refusal::Refusal,
};

const TIME_LIMIT: Duration = Duration::from_secs(60);
const REPLY_BYTES: usize = 4 << 20;

pub struct OwnCalls(pub Dialer);

impl Http for OwnCalls {
    fn send(&self, request: Request<Bytes>) -> BoxFuture<'_, Result<Response<Bytes>, Unreachable>> {
        Box::pin(async move {
            let outcome = tokio::time::timeout(TIME_LIMIT, self.call(request)).await;
            outcome.unwrap_or_else(|_| Err("it did not answer in time".into())).map_err(|error| {
                Unreachable(match error.downcast_ref() {
                    Some(Refusal::Upstream { cause, .. }) => cause.clone(),
                    _ => error.to_string(),
                })
            })
        })
    }
}

impl OwnCalls {
    async fn call(&self, request: Request<Bytes>) -> Result<Response<Bytes>, Error> {
        let (mut head, body) = request.into_parts();
        let tls = head.uri.scheme() != Some(&Scheme::HTTP);
        let port = head.uri.port_u16().unwrap_or(if tls { 443 } else { 80 });
        let destination = Destination::new(head.uri.host().ok_or("the address has no host")?, port);

        let bare = keyfence_policy::Request::new(&http::Method::GET, "/", &Default::default());
        let engine = Engine::compile(&Layers::default(), &Default::default(), &Default::default())?;
        let permit = engine.permit_route(&Caller::new("the agent"), &destination, &bare, None)?;
        head.headers.insert(HOST, HeaderValue::try_from(host_header(&destination, tls))?);
        let handshake = head.extensions.remove().unwrap_or_default();
        let target = Target { destination, tls: tls.then_some(handshake), http2: tls };
        let (guard, share) =
            (|address| permit.check_address(address), Budget::new(REPLY_BYTES).share());
        let mut connection = Connection::open(&self.0, target, &guard, &share).await?;

        head.uri = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        let response = connection.send(Request::from_parts(head, Body::whole(body)), &share).await;
        let (head, body) = response.map_err(|failure| failure.error)?.into_parts();
        Ok(Response::from_parts(head, Limited::new(body, REPLY_BYTES).collect().await?.to_bytes()))
    }
}
