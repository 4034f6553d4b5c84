//! One upstream connection, which takes requests in the same form whichever HTTP it speaks.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use http::{
    HeaderValue, Request, Response, Uri, Version,
    header::{COOKIE, Entry, HOST, TE, TRANSFER_ENCODING},
    uri::{Authority, Scheme},
};
use http_body::Body as _;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::{Dialer, Guard, Target};
use crate::{body::Body, limits::HEAD_BYTES, refusal::Refusal};

/// Servers must allow 100. Staying below that, no request waits for another to end.
const STREAMS: usize = 64;
const STREAM_WINDOW: u32 = 2 << 20;
/// Enough for every stream, so that responses which nobody is reading hold up no other.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * STREAMS as u32;
/// How long a connection may take to finish with its last exchange.
const SETTLE: Duration = Duration::from_millis(50);

pub struct Connection {
    sender: Sender,
    pub target: Arc<Target>,
    /// See [`Dialer::dial`].
    pub address: Option<IpAddr>,
}

enum Sender {
    Http1(http1::SendRequest<Body<Incoming>>),
    /// Each user holds a clone of the counter.
    Http2(http2::SendRequest<Body<Incoming>>, Arc<()>),
}

pub struct Failure {
    pub error: hyper::Error,
    /// The request, if none of it was sent.
    pub unsent: Option<Request<Body<Incoming>>>,
}

impl Connection {
    pub async fn open(dialer: &Dialer, target: Target, guard: Guard<'_>) -> Result<Self, Refusal> {
        let (stream, address) = dialer.open(&target, guard).await?;
        let failed = |error: hyper::Error| Refusal::upstream(&target.destination, &error);
        let sender = if stream.negotiated_http2() || target.http2 && !target.tls {
            let (sender, driver) = http2::Builder::new(TokioExecutor::new())
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .max_header_list_size(HEAD_BYTES as u32)
                .handshake(TokioIo::new(stream))
                .await
                .map_err(failed)?;
            tokio::spawn(driver);
            Sender::Http2(sender, Arc::default())
        } else {
            let (sender, driver) = http1::Builder::new()
                .max_buf_size(HEAD_BYTES)
                .title_case_headers(true)
                .handshake(TokioIo::new(stream))
                .await
                .map_err(failed)?;
            tokio::spawn(driver.with_upgrades());
            Sender::Http1(sender)
        };
        Ok(Self { sender, target: Arc::new(target), address })
    }

    /// Another handle on an HTTP/2 connection.
    pub fn share(&self) -> Option<Self> {
        let Sender::Http2(sender, users) = &self.sender else { return None };
        let sender = Sender::Http2(sender.clone(), users.clone());
        Some(Self { sender, target: self.target.clone(), address: self.address })
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.sender, Sender::Http2(..))
    }

    pub fn has_room(&self) -> bool {
        !matches!(&self.sender, Sender::Http2(_, users) if Arc::strong_count(users) > STREAMS)
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender, _) => sender.is_closed(),
        }
    }

    pub async fn is_ready(&mut self) -> bool {
        match &mut self.sender {
            Sender::Http1(sender) if sender.is_ready() => true,
            Sender::Http1(sender) => {
                matches!(tokio::time::timeout(SETTLE, sender.ready()).await, Ok(Ok(())))
            }
            Sender::Http2(sender, _) => sender.is_ready(),
        }
    }

    /// Sends a request that has only a path in its URI, and a `Host` header.
    pub async fn send(
        &mut self,
        mut request: Request<Body<Incoming>>,
    ) -> Result<Response<Incoming>, Box<Failure>> {
        let sent = match &mut self.sender {
            Sender::Http1(sender) => {
                for_http1(&mut request);
                sender.try_send_request(request).await
            }
            Sender::Http2(sender, _) => {
                let _ = for_http2(&mut request, self.target.tls);
                sender.try_send_request(request).await
            }
        };
        sent.map_err(|mut error| {
            Box::new(Failure { unsent: error.take_message(), error: error.into_error() })
        })
    }
}

/// Each of these two undoes the other, since a request may be tried on a second connection.
fn for_http1(request: &mut Request<Body<Incoming>>) {
    *request.version_mut() = Version::HTTP_11;
    if let Some(host) =
        request.uri().authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok())
    {
        request.headers_mut().insert(HOST, host);
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
    // Said outright, because hyper would assume that a GET has no body.
    if !request.body().is_end_stream() && request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if request.headers().contains_key(TE) {
        request.headers_mut().append(http::header::CONNECTION, HeaderValue::from_static("te"));
    }
    // HTTP/2 lets a client split its cookies, and HTTP/1.1 does not.
    if let Entry::Occupied(mut cookies) = request.headers_mut().entry(COOKIE)
        && cookies.iter().nth(1).is_some()
        && let Ok(joined) = HeaderValue::from_bytes(
            &cookies.iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b"; "[..]),
        )
    {
        cookies.insert(joined);
    }
}

/// If this fails the URI has no authority, and hyper refuses the request.
fn for_http2(request: &mut Request<Body<Incoming>>, tls: bool) -> io::Result<()> {
    *request.version_mut() = Version::HTTP_2;
    let Some(host) = request.headers_mut().remove(HOST) else { return Ok(()) };
    let mut uri = std::mem::take(request.uri_mut()).into_parts();
    uri.scheme = Some(if tls { Scheme::HTTPS } else { Scheme::HTTP });
    uri.authority = Some(Authority::try_from(host.as_bytes()).map_err(io::Error::other)?);
    *request.uri_mut() = Uri::from_parts(uri).map_err(io::Error::other)?;
    Ok(())
}
