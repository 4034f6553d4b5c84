//! An HTTP/2 connection to an upstream, which several requests share.

use std::{
    future::{pending, poll_fn},
    pin::Pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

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
/// Stands for the upstream's limit until it has named one. No frame can carry this number.
const UNTOLD: usize = usize::MAX - 1;
/// How long an upstream has to refuse a request that proves to be over its limit.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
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
            .initial_max_send_streams(UNTOLD)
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
        let most = self.limit().unwrap_or(if only_reads { STREAMS } else { 1 });
        users < most.min(STREAMS) && self.window.admit(share)
    }

    fn limit(&self) -> Option<usize> {
        Some(self.sender.current_max_send_streams()).filter(|limit| *limit != UNTOLD)
    }

    fn has_no_room_after(&self, ahead: usize) -> bool {
        self.limit().is_some_and(|limit| ahead >= limit)
    }

    /// Returns if a guess was wrong and nothing has come of it. h2 holds back a request that it had not
    /// written when it learned the limit, and those ahead of it may never end.
    async fn held_back(&self, ahead: usize) {
        loop {
            tokio::time::sleep(REFUSAL_TIME).await;
            if self.has_no_room_after(ahead) {
                return;
            } else if self.limit().is_some() {
                return pending().await;
            }
        }
    }

    pub async fn send(
        &self,
        request: Outgoing,
        share: &Share,
        health: &Arc<Health>,
    ) -> Result<Response<Inbound>, Box<Failure>> {
        let fail = |error: Error, fate| Box::new(Failure { error, fate });
        let (only_reads, heard) = (only_reads(&request), self.listen.heard());
        // If it goes on a guess, how many others use the connection, besides its pool and its driver.
        let ahead = Some(Arc::strong_count(health).saturating_sub(3)).filter(|ahead| {
            *ahead > 0 && only_reads && self.limit().is_none_or(|limit| *ahead >= limit)
        });
        let mut held_back = ahead.map(|ahead| Box::pin(self.held_back(ahead)));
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
            let answer = Pin::new(&mut response).poll(cx);
            let is_held = |held: &mut Pin<Box<_>>| Future::poll(Pin::new(held), cx).is_ready();
            if answer.is_pending() && held_back.as_mut().is_some_and(is_held) {
                return Poll::Ready(Ok(Err(Reason::REFUSED_STREAM.into())));
            }
            answer.map(Ok::<_, Error>)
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
            && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM))
            // 5.1.2: a stream over the limit is an error, though servers give it various names.
            || ahead.is_some_and(|ahead| self.has_no_room_after(ahead));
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

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::{body::Body, budget::Budget};

    #[tokio::test(start_paused = true)]
    async fn a_request_that_went_on_a_wrong_guess_comes_back_to_be_sent_again() {
        /// A SETTINGS frame that allows one stream.
        const ONE_STREAM: [u8; 15] = [0, 0, 6, 4, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 1];
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (mut upstream, _) = listener.accept().unwrap();
        upstream.write_all(&ONE_STREAM).unwrap();
        socket.readable().await.unwrap();

        let share = Budget::new(usize::MAX).share();
        let (sender, health) = Sender::open(Stream::plain(socket), false, &share).await.unwrap();
        assert!(sender.admit(1, &share, true) && !sender.admit(1, &share, false));
        let _pool_and_other_user = [health.clone(), health.clone()];
        let request = Request::get("/").header(HOST, "a.test").body(Body::empty()).unwrap();
        let failure = sender.send(request, &share, &health).await.err().unwrap();
        assert!(matches!(failure.fate, Fate::Unprocessed(_)) && !health.was_silent());
        assert!(health.is_retired() && !sender.admit(1, &share, true));
    }
}
