//! Serves an inspected connection: terminates TLS, and hands each request to [`exchange`].

mod body;
mod exchange;
pub mod framing;
mod head;
mod payload;
mod permitted;
mod record;
mod websocket;

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

pub use body::Body;
use boring::ssl::NameType;
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::{net::TcpStream, time::timeout};
use tokio_boring::SslStreamBuilder;

use crate::{
    flow::{Flow, Greeting},
    io::{Stream, Wire},
    limits::{HEAD_BYTES, STREAMS_PER_CONNECTION},
    refusal::Refusal,
};

const WINDOW: u32 = 1 << 20;

/// What the requests on one connection have in common.
pub struct Session {
    flow: Arc<Flow>,
    tls: bool,
    server_name: Option<String>,
    /// See [`framing`].
    ambiguous: Arc<AtomicBool>,
    /// How many requests have come.
    requests: AtomicU64,
    /// Each request that is under way holds a clone.
    busy: Arc<()>,
    /// Why the connection was refused, until a request has come that can be told.
    refused: Mutex<Option<Refusal>>,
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
        Err(failure) => return flow.record(flow.note(&refused.unwrap_or(failure))),
    };
    let session = Arc::new(Session {
        flow,
        tls,
        server_name,
        ambiguous: Arc::default(),
        requests: 0.into(),
        busy: Arc::default(),
        refused: Mutex::new(refused),
    });
    let service = service_fn(|request| {
        let session = session.clone();
        async move { Ok::<_, Infallible>(exchange::answer(&session, request).await) }
    });

    let header_time = session.flow.gate.proxy.limits.header_time();
    let served = if greeting == Greeting::Http2 || stream.negotiated_http2() {
        let mut server = http2::Builder::new(TokioExecutor::new());
        server
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            .max_header_list_size(HEAD_BYTES as u32);
        server.initial_stream_window_size(WINDOW / 2).initial_connection_window_size(WINDOW);
        let mut connection = Box::pin(server.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            served = &mut connection => served,
            () = session.fall_idle(header_time) => {
                connection.as_mut().graceful_shutdown();
                timeout(header_time, connection).await.unwrap_or(Ok(()))
            }
        }
    } else {
        let mut server = http1::Builder::new();
        server.timer(TokioTimer::new()).header_read_timeout(header_time).max_buf_size(HEAD_BYTES);
        let stream = framing::Watched::new(stream, session.ambiguous.clone());
        Box::pin(server.serve_connection(TokioIo::new(stream), service).with_upgrades()).await
    };

    // hyper has already answered a head that it could not parse.
    let unparsed = served
        .err()
        .filter(hyper::Error::is_parse)
        .map(|error| Refusal::NotHttp(error.to_string()));
    if let Some(refusal) = session.refused.lock().take().or(unparsed) {
        session.flow.record(session.flow.note(&refusal));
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

impl Session {
    /// Counts a request as under way until the result is dropped.
    fn begin_request(&self) -> Arc<()> {
        self.requests.fetch_add(1, Relaxed);
        self.busy.clone()
    }

    /// Returns after a whole `period` without a request. hyper has no such limit for HTTP/2.
    async fn fall_idle(&self, period: Duration) {
        loop {
            let before = self.requests.load(Relaxed);
            tokio::time::sleep(period).await;
            if self.requests.load(Relaxed) == before && Arc::strong_count(&self.busy) == 1 {
                return;
            }
        }
    }

    fn saw_ambiguous_framing(&self) -> bool {
        self.ambiguous.swap(false, Relaxed)
    }
}
