//! An HTTP/1.1 connection to an upstream, which carries one request at a time.

use std::{sync::Arc, time::Duration};

use http::{
    HeaderValue, Request, Response, Version,
    header::{CONNECTION, COOKIE, Entry, TE, TRANSFER_ENCODING},
};
use http_body::Body as _;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::{
    failure::{Failure, Fate, Outgoing, only_reads},
    health::{Health, Watch},
};
use crate::{
    body::{Body, Error, Inbound, Upload},
    budget::Share,
    io::{LastWords, Listen, Stream, Width},
    limits::{HEAD_BYTES, HEADERS},
};

/// How long a connection may take to finish with its last exchange.
const SETTLE: Duration = Duration::from_millis(50);

pub struct Sender {
    sender: SendRequest<Body<Upload>>,
    width: Width,
    listen: Listen,
    is_used: bool,
}

impl Sender {
    pub async fn open(stream: Stream) -> Result<(Self, Arc<Health>), Error> {
        let ((mut watch, health), width) = (Watch::new(stream.socket(), false)?, stream.width());
        let stream = LastWords::new(stream);
        let listen = stream.listen();
        let (sender, driver) = Builder::new()
            .max_buf_size(HEAD_BYTES)
            .max_headers(HEADERS)
            .title_case_headers(true)
            .handshake(TokioIo::new(stream))
            .await?;
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = driver.with_upgrades() => {}
                _ = watch.next() => {}
            }
        });
        Ok((Self { sender, width, listen, is_used: false }, health))
    }

    pub async fn is_ready(&mut self) -> bool {
        self.sender.is_ready() || matches!(timeout(SETTLE, self.sender.ready()).await, Ok(Ok(())))
    }

    pub async fn send(
        &mut self,
        mut request: Outgoing,
        share: &Share,
    ) -> Result<Response<Inbound>, Box<Failure>> {
        let spare = only_reads(&request).then(|| copy_head(&request));
        // Without a spare, it can go elsewhere only as long as none of it has been written.
        if std::mem::replace(&mut self.is_used, true) && spare.is_none() {
            self.listen.once();
        }
        self.width.set_narrow(share.is_narrow());
        request.body_mut().set_paced(share.is_narrow());
        adapt(&mut request);
        let heard = self.listen.heard();
        match self.sender.try_send_request(request).await {
            Ok(response) => {
                share.needs_only(0);
                Ok(response.map(Inbound::Http1))
            }
            Err(mut error) => {
                let (unsent, error) = (error.take_message(), error.into_error());
                let fate = match (unsent, spare) {
                    (Some(request), _) => Fate::Unprocessed(request),
                    (_, Some(spare)) if self.listen.heard() == heard => Fate::Unanswered(spare),
                    _ => Fate::Final,
                };
                Err(Box::new(Failure { error: error.into(), fate }))
            }
        }
    }
}

fn copy_head(request: &Outgoing) -> Outgoing {
    let mut copy = Request::new(Body::empty());
    copy.method_mut().clone_from(request.method());
    copy.uri_mut().clone_from(request.uri());
    copy.headers_mut().clone_from(request.headers());
    copy
}

fn adapt(request: &mut Outgoing) {
    *request.version_mut() = Version::HTTP_11;
    // Said outright, because hyper would assume that a GET has no body.
    if !request.body().is_end_stream() && request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if request.headers().contains_key(TE) {
        request.headers_mut().append(CONNECTION, HeaderValue::from_static("te"));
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
