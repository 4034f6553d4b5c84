//! A WebSocket service that sends each message back.

use std::io::{self, Read, Write};
use std::ops::Deref;
use std::sync::Arc;
use std::thread;

use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tungstenite::handshake::server::create_response_with_body;
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

use super::{Body, Error, Mock, MockBuilder, Route, Upstream, reply, runtime};

/// Dereferences to the [`Mock`] that holds the handshakes.
pub struct WebSocketEcho {
    mock: Mock,
    messages: Arc<Mutex<Vec<Message>>>,
    _alive: watch::Sender<()>,
}

impl WebSocketEcho {
    /// A greeting is sent right behind the 101, before the client has said anything.
    pub fn start(mock: MockBuilder, greeting: Option<&'static str>) -> Self {
        let messages = Arc::<Mutex<Vec<Message>>>::default();
        let (alive, dropped) = watch::channel(());
        let shared = messages.clone();
        let mock = mock.http1_only().serve(move |mut request| {
            let handshake = create_response_with_body(&request, Body::default);
            let upgrade = hyper::upgrade::on(&mut request);
            let (messages, dropped) = (shared.clone(), dropped.clone());
            thread::spawn(move || echo(upgrade, greeting, &messages, dropped));
            async { handshake.unwrap_or_else(|error| reply::text(400, error.to_string())) }
        });
        Self { mock, messages, _alive: alive }
    }

    /// The text and binary messages so far, from all connections.
    pub fn messages(&self) -> Vec<Message> {
        self.messages.lock().clone()
    }
}

fn echo(
    upgrade: OnUpgrade,
    greeting: Option<&str>,
    messages: &Mutex<Vec<Message>>,
    dropped: watch::Receiver<()>,
) -> Result<(), Error> {
    let stream = Blocking { stream: TokioIo::new(runtime().block_on(upgrade)?), dropped };
    let mut socket = WebSocket::from_raw_socket(stream, Role::Server, None);
    if let Some(greeting) = greeting {
        socket.send(greeting.into())?;
    }
    loop {
        let message = socket.read()?;
        if message.is_text() || message.is_binary() {
            messages.lock().push(message.clone());
            socket.send(message)?;
        }
    }
}

/// An upgraded connection as the blocking stream that tungstenite wants.
struct Blocking {
    stream: TokioIo<Upgraded>,
    dropped: watch::Receiver<()>,
}

impl Read for Blocking {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        runtime().block_on(async {
            tokio::select! {
                read = self.stream.read(buffer) => read,
                _ = self.dropped.changed() => Ok(0),
            }
        })
    }
}

impl Write for Blocking {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        runtime().block_on(self.stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        runtime().block_on(self.stream.flush())
    }
}

impl Deref for WebSocketEcho {
    type Target = Mock;

    fn deref(&self) -> &Mock {
        &self.mock
    }
}

impl Upstream for WebSocketEcho {
    fn routes(&self) -> Vec<Route> {
        self.mock.routes()
    }
}
