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
use tokio::time::timeout;

use super::{exchange::answer, session::Session};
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
    if session.until_idle(accept(session, &mut connection)).await.is_none() {
        connection.graceful_shutdown();
        let _ = timeout(session.patience(), accept(session, &mut connection)).await;
    }
}

async fn accept(session: &Arc<Session>, connection: &mut Connection<Stream, Bytes>) {
    while let Some(Ok((request, client))) = connection.accept().await {
        tokio::spawn(serve_stream(session.clone(), request, client));
    }
}

async fn serve_stream(
    session: Arc<Session>,
    request: Request<RecvStream>,
    mut client: SendResponse<Bytes>,
) {
    let (head, stream) = request.into_parts();
    let body = Inbound::http2(stream, &head.headers);
    let response = tokio::select! {
        biased;
        response = answer(&session, Request::from_parts(head, body)) => response,
        _ = poll_fn(|cx| client.poll_reset(cx)) => return,
    };
    let (mut head, mut body) = response.into_parts();
    if let Entry::Vacant(date) = head.headers.entry(DATE)
        && let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        date.insert(now);
    }
    let is_empty = body.is_end_stream();
    if let Some(length) = body.size_hint().exact().filter(|_| !is_empty) {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    if let Ok(stream) = client.send_response(Response::from_parts(head, ()), is_empty)
        && !is_empty
    {
        let mut pump = Pump::new(stream);
        let _ = poll_fn(|cx| pump.poll(cx, &mut body, |_| {})).await;
    }
}
