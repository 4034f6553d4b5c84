//! Serves an inspected connection: terminates TLS, and hands each request to [`exchange`].

mod activity;
mod decide;
mod exchange;
mod forward;
pub mod framing;
mod head;
mod inject;
mod labels;
mod payload;
mod permitted;
mod record;
mod respond;
mod session;
mod websocket;

use std::{convert::Infallible, sync::Arc};

use boring::ssl::NameType;
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use session::Session;
use tokio::{net::TcpStream, time::timeout};
use tokio_boring::SslStreamBuilder;

use crate::{
    flow::Flow,
    io::{Stream, Wire},
    limits::{HEAD_BYTES, STREAMS_PER_CONNECTION},
    refusal::Refusal,
};

const WINDOW: u32 = 1 << 20;

/// How a client opens a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Greeting {
    Tls,
    Http1,
    /// HTTP/2 without TLS, as gRPC speaks it.
    Http2,
}

pub async fn serve(
    flow: Arc<Flow>,
    socket: TcpStream,
    greeting: Greeting,
    refused: Option<Refusal>,
) {
    let tls = greeting == Greeting::Tls;
    let opened = if tls {
        Box::pin(terminate(&flow, socket)).await
    } else {
        Ok((Stream::Plain(socket), None))
    };
    let (stream, server_name) = match opened {
        Ok(opened) => opened,
        Err(failure) => return flow.refuse(&refused.unwrap_or(failure)),
    };
    let session = Arc::new(Session::new(flow, tls, server_name, refused));
    let service = service_fn(|request| {
        let session = session.clone();
        async move { Ok::<_, Infallible>(exchange::answer(&session, request).await) }
    });

    let served = if greeting == Greeting::Http2 || stream.negotiated_http2() {
        let mut server = http2::Builder::new(TokioExecutor::new());
        server
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            .max_header_list_size(HEAD_BYTES as u32);
        server.initial_stream_window_size(WINDOW / 2).initial_connection_window_size(WINDOW);
        let connection = Box::pin(server.serve_connection(TokioIo::new(stream), service));
        session.serve_until_idle(connection, |connection| connection.graceful_shutdown()).await
    } else {
        let mut server = http1::Builder::new();
        server.header_read_timeout(None).max_buf_size(HEAD_BYTES);
        let stream = TokioIo::new(framing::Watched::new(stream, session.ambiguous.clone()));
        let connection = Box::pin(server.serve_connection(stream, service).with_upgrades());
        session.serve_until_idle(connection, |connection| connection.graceful_shutdown()).await
    };

    // hyper has already answered a head that it could not parse.
    let unparsed = served
        .err()
        .filter(hyper::Error::is_parse)
        .map(|error| Refusal::NotHttp(error.to_string()));
    if let Some(refusal) = session.refused.lock().take().or(unparsed) {
        session.flow.refuse(&refusal);
    }
}

/// Returns the stream, and the name that the client asked for.
async fn terminate(flow: &Flow, socket: TcpStream) -> Result<(Stream, Option<String>), Refusal> {
    let gate = &flow.gate;
    let failed = |cause: &dyn std::fmt::Display| {
        Refusal::NotHttp(format!("the TLS handshake failed ({cause})"))
    };
    let session = gate
        .proxy
        .authority
        .session(&gate.leaves, &flow.destination.host)
        .map_err(|error| failed(&error))?;
    let accepting = SslStreamBuilder::new(session, Wire::new(socket)).accept();
    let accepted = timeout(gate.proxy.limits.handshake_time(), accepting)
        .await
        .map_err(|error| failed(&error))?;
    let stream = accepted.map_err(|error| failed(&error))?;
    let name = stream
        .ssl()
        .servername_raw(NameType::HOST_NAME)
        .map(|name| String::from_utf8_lossy(name).into_owned());
    Ok((Stream::tls(stream), name))
}
