//! Serves a client that speaks HTTP/2, each request in a task of its own.

use std::{future::poll_fn, sync::Arc, time::SystemTime};

use bytes::Bytes;
use h2::{
    RecvStream,
    server::{Builder, Connection, SendResponse},
};
use http::{
    HeaderValue, Request, Response,
    header::{CONTENT_LENGTH, DATE, Entry},
};
use http_body::Body as _;
use tokio::{sync::Notify, time::timeout};

use super::{early::Uploading, exchange::answer, session::Session};
use crate::{
    body::{Inbound, Pump},
    io::Stream,
    limits::{HEAD_BYTES, STREAMS_PER_CONNECTION},
};

/// What may gather for one stream, each way. It can be small, since the client is on this machine.
const WINDOW: u32 = 256 << 10;
/// What h2 may spend on remembering frames that are smaller than its records of them.
const SMALL_FRAMES: usize = 512 << 10;

pub async fn serve(session: &Arc<Session>, stream: Stream) {
    let handshake = Builder::new()
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .max_header_list_size(HEAD_BYTES as u32)
        .initial_window_size(WINDOW)
        // Enough for every stream, so that an upload which has stalled holds up no other.
        .initial_connection_window_size(WINDOW * STREAMS_PER_CONNECTION)
        .max_send_buffer_size(WINDOW as usize)
        .data_frame_budget(SMALL_FRAMES)
        .handshake(stream);
    let Some(Ok(mut connection)) = session.until_idle(handshake).await else { return };
    let nudge = Arc::new(Notify::new());
    if session.until_idle(accept(session, &mut connection, &nudge)).await.is_none() {
        connection.graceful_shutdown();
        let _ = timeout(session.patience(), accept(session, &mut connection, &nudge)).await;
    }
}

async fn accept(
    session: &Arc<Session>,
    connection: &mut Connection<Stream, Bytes>,
    nudge: &Arc<Notify>,
) {
    loop {
        tokio::select! {
            biased;
            // A SETTINGS frame that changes nothing. If one is still unacknowledged, that will do.
            () = nudge.notified() => drop(connection.set_initial_window_size(WINDOW)),
            accepted = connection.accept() => {
                let Some(Ok((request, client))) = accepted else { return };
                tokio::spawn(serve_stream(session.clone(), request, client, nudge.clone()));
            }
        }
    }
}

async fn serve_stream(
    session: Arc<Session>,
    request: Request<RecvStream>,
    mut client: SendResponse<Bytes>,
    nudge: Arc<Notify>,
) {
    let (head, stream) = request.into_parts();
    let (progress, mut upload) = (!stream.is_end_stream()).then(Uploading::new).unzip();
    let body = Inbound::http2(stream, &head.headers, progress);
    let response = tokio::select! {
        biased;
        response = answer(&session, Request::from_parts(head, body)) => response,
        _ = poll_fn(|cx| client.poll_reset(cx)) => return,
    };
    let (mut head, body) = response.into_parts();
    if let Entry::Vacant(date) = head.headers.entry(DATE)
        && let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        date.insert(now);
    }
    let is_empty = body.is_end_stream();
    if let Some(length) = body.size_hint().exact().filter(|_| !is_empty) {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    let is_sized_success = head.status.is_success() && body.size_hint().exact().is_some();
    let Ok(stream) = client.send_response(Response::from_parts(head, ()), is_empty) else { return };
    if !is_empty {
        // After a success libcurl 7.88 goes on uploading, but once it has the announced length it
        // reads nothing more, and so misses the window that it needs.
        let gate = upload.as_mut().filter(|_| is_sized_success).map(Uploading::keeps_moving);
        Pump::new(stream).send(body, gate).await;
    } else {
        drop((stream, body));
    }
    // Nor does it see that its own last frame closed a stream, until some frame arrives.
    if let Some(mut upload) = upload.filter(|upload| !upload.is_over()) {
        drop((session, client));
        upload.ends().await;
        nudge.notify_one();
    }
}
