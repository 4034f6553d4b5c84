//! An HTTP/2 connection to an upstream, which several requests share.

use std::{future::poll_fn, pin::Pin, sync::Arc, time::Duration};

use bytes::Bytes;
use h2::{
    Reason,
    client::{Builder, Connection, SendRequest},
};
use http::{
    Method, Request, Response, Uri, Version,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING},
    request::Parts,
    uri::{Authority, Scheme},
};
use http_body::{Body as _, Frame};

use super::{
    failure::{Failure, Fate, Outgoing, only_reads},
    health::{Health, Step, Watch},
    window::{CONNECTION_WINDOW, Window},
};
use crate::{
    body::{Error, Inbound, Pump},
    budget::Share,
    io::{LastWords, Listen, Stream},
    limits::HEAD_BYTES,
};

/// The most requests on one connection, if the upstream allows as many.
pub const STREAMS: usize = 64;
/// h2 takes new settings only once the last have been acknowledged.
const SETTINGS_PAUSE: Duration = Duration::from_millis(10);
/// What keeping a frame costs, however few its bytes.
const FRAME_OVERHEAD: usize = 128;

#[derive(Clone)]
pub struct Sender {
    sender: SendRequest<Bytes>,
    pub window: Arc<Window>,
    scheme: Scheme,
    listen: Listen,
}

impl Sender {
    pub async fn open(
        stream: Stream,
        tls: bool,
        share: &Share,
    ) -> Result<(Self, Arc<Health>), Error> {
        let ((watch, health), window) = (Watch::new(stream.socket(), true)?, share.window());
        stream.width().set_narrow(share.is_narrow());
        let stream = LastWords::new(stream);
        let listen = stream.listen();
        let (sender, connection) = Builder::new()
            .initial_window_size(window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(window as usize / 2)
            // Until the upstream has said how many it allows.
            .initial_max_send_streams(STREAMS)
            .max_header_list_size(HEAD_BYTES as u32)
            .enable_push(false)
            .handshake(stream)
            .await?;
        let window = Arc::new(Window::first_for(share));
        tokio::spawn(drive(connection, watch, window.clone()));
        let scheme = if tls { Scheme::HTTPS } else { Scheme::HTTP };
        Ok((Self { sender, window, scheme, listen }, health))
    }

    /// Takes on a request, if it can begin at once, without waiting for another to end. Before the
    /// upstream has named its limit, that is a guess, made only for a request that can be sent again.
    pub fn admit(&self, users: usize, share: &Share, only_reads: bool) -> bool {
        let most = if only_reads || self.listen.heard() > 0 { STREAMS } else { 1 };
        users < self.sender.current_max_send_streams().min(most) && self.window.admit(share)
    }

    pub async fn send(
        &self,
        request: Outgoing,
        share: &Share,
        health: &Arc<Health>,
    ) -> Result<Response<Inbound>, Box<Failure>> {
        let fail = |error: Error, fate| Box::new(Failure { error, fate });
        let (only_reads, heard) = (only_reads(&request), self.listen.heard());
        let (head, mut body) = request.into_parts();
        body.set_paced(false);
        let adapted = self
            .adapt(&head, body.size_hint().exact())
            .map_err(|error| fail(error, Fate::Final))?;
        // A handle remembers its last stream, which would then outlive its request.
        let (mut response, stream) = match self
            .sender
            .clone()
            .send_request(adapted, body.is_end_stream())
        {
            Ok(opened) => opened,
            Err(error) => {
                health.retire();
                return Err(fail(error.into(), Fate::Unprocessed(Request::from_parts(head, body))));
            }
        };

        // The window is empty until the response begins, and so pays for what is kept.
        let mut kept = Kept {
            frames: Some(Vec::new()),
            room: self.window.size().min(share.window()) as usize + body.buffered(),
        };
        let mut pump = (!body.is_end_stream()).then(|| Pump::new(stream));
        let answer = poll_fn(|cx| {
            if let Some(sending) = &mut pump
                && sending.poll(cx, &mut body, |frame| kept.push(frame))?.is_ready()
            {
                pump = None;
            }
            Pin::new(&mut response).poll(cx).map(Ok::<_, Error>)
        });
        let error = match answer.await.map_err(|error| fail(error, Fate::Final))? {
            Ok(response) => {
                let (head, stream) = response.into_parts();
                let inbound = Inbound::http2(stream, &head.headers, None);
                if let Some(mut pump) = pump {
                    let user = health.clone();
                    tokio::spawn(async move {
                        let _user = user;
                        poll_fn(|cx| pump.poll(cx, &mut body, |_| {})).await
                    });
                } else if let Some(length) = inbound.size_hint().exact() {
                    share.needs_only(length);
                }
                return Ok(Response::from_parts(head, inbound));
            }
            Err(error) => error,
        };

        // RFC 9113, 8.7. h2 reports a GOAWAY only to the streams above its last stream.
        let is_unprocessed = error.is_remote()
            && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM));
        if is_unprocessed {
            health.retire();
        }
        let fate = match kept.frames {
            Some(frames) if is_unprocessed => {
                body.unread(frames);
                Fate::Unprocessed(Request::from_parts(head, body))
            }
            _ if error.is_io() && only_reads && self.listen.heard() == heard => {
                Fate::Unanswered(Request::from_parts(head, body))
            }
            _ => Fate::Final,
        };
        Err(fail(error.into(), fate))
    }

    /// A copy of the head, which h2 does not give back.
    fn adapt(&self, head: &Parts, length: Option<u64>) -> Result<Request<()>, Error> {
        let mut request = Request::new(());
        *request.version_mut() = Version::HTTP_2;
        request.method_mut().clone_from(&head.method);
        let mut headers = head.headers.clone();
        let mut uri = head.uri.clone().into_parts();
        uri.scheme = Some(self.scheme.clone());
        uri.authority =
            headers.remove(HOST).map(|host| Authority::try_from(host.as_bytes())).transpose()?;
        *request.uri_mut() = Uri::from_parts(uri)?;
        // Left by an attempt over HTTP/1.1.
        headers.remove(CONNECTION);
        headers.remove(TRANSFER_ENCODING);
        let expects_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
        if let Some(length) = length.filter(|length| *length > 0 || expects_body) {
            headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
        }
        *request.headers_mut() = headers;
        Ok(request)
    }
}

async fn drive(mut connection: Connection<LastWords>, mut watch: Watch, window: Arc<Window>) {
    let mut is_untold = false;
    loop {
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = window.has_grown.notified() => is_untold = true,
            () = async { tokio::time::sleep(SETTINGS_PAUSE).await }, if is_untold => {}
            step = watch.next() => match step {
                // A SETTINGS frame that changes nothing. It must be acknowledged as a PING must, but
                // gRPC servers send away a client that pings a quiet connection.
                Step::Probe => _ = connection.set_initial_window_size(window.size()),
                Step::Close => return,
            },
        }
        is_untold = is_untold && connection.set_initial_window_size(window.size()).is_err();
    }
}

/// What has been sent of a body, for as long as all of that can be kept.
struct Kept {
    frames: Option<Vec<Frame<Bytes>>>,
    room: usize,
}

impl Kept {
    fn push(&mut self, frame: &Frame<Bytes>) {
        let cost = frame.data_ref().map_or(0, Bytes::len).max(FRAME_OVERHEAD);
        match (&mut self.frames, self.room.checked_sub(cost)) {
            (Some(frames), Some(room)) => {
                self.room = room;
                frames.extend(frame.data_ref().cloned().map(Frame::data));
                frames.extend(frame.trailers_ref().cloned().map(Frame::trailers));
            }
            _ => self.frames = None,
        }
    }
}
