//! Serves a client that speaks HTTP/1.1.

use std::{convert::Infallible, sync::Arc};

use http::Request;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::{
    departure::{Departure, Progress},
    exchange::answer,
    framing::Watched,
    session::Session,
};
use crate::{
    body::Inbound,
    io::Stream,
    limits::{HEAD_BYTES, HEADERS},
    linger::Linger,
};

pub async fn serve(session: &Session, stream: Stream) -> hyper::Result<()> {
    let progress = Arc::<Progress>::default();
    let stream = Watched::new(Departure::new(stream, progress.clone()), session.ambiguous.clone());
    let (progress, linger) = (&*progress, &Linger::default());
    let service = service_fn(|request: Request<Incoming>| async move {
        progress.begin(request.version());
        linger.note_request(&session.flow.gate.proxy.latest);
        let response = answer(session, request.map(Inbound::Http1)).await;
        progress.respond();
        Ok::<_, Infallible>(response)
    });
    let mut connection = Box::pin(
        Builder::new()
            .header_read_timeout(None)
            .max_buf_size(HEAD_BYTES)
            .max_headers(HEADERS)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades(),
    );
    if let Some(served) = session.until_idle(&mut connection).await {
        return served;
    }
    connection.as_mut().graceful_shutdown();
    timeout(session.patience(), connection).await.unwrap_or(Ok(()))
}
