//! Serves an inspected connection: terminates TLS, and hands each request to [`exchange`].

mod activity;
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
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use activity::Activity;
pub use body::Body;
use boring::ssl::NameType;
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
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
    activity: Activity,
    labels: Mutex<Option<record::Labels>>,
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
        activity: Activity::new(),
        labels: Mutex::default(),
        refused: Mutex::new(refused),
    });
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
    /// Drives `connection`, and asks it to `close` once it has been idle for too long.
    async fn serve_until_idle<C: Future<Output = hyper::Result<()>>>(
        &self,
        mut connection: Pin<Box<C>>,
        close: impl FnOnce(Pin<&mut C>),
    ) -> hyper::Result<()> {
        let patience = self.flow.gate.proxy.limits.header_time();
        tokio::select! {
            biased;
            served = &mut connection => served,
            () = self.activity.fall_idle(patience) => {
                close(connection.as_mut());
                timeout(patience, connection).await.unwrap_or(Ok(()))
            }
        }
    }

    fn saw_ambiguous_framing(&self) -> bool {
        self.ambiguous.swap(false, Relaxed)
    }
}
