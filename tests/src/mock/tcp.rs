//! A TCP service that speaks first, as SSH and SMTP do, and then echoes.

use bytes::Bytes;
use tokio::io::{self, AsyncWriteExt};

use super::listener::Listener;
use super::{Route, Upstream};

pub struct TcpMock {
    route: Route,
    listener: Listener,
}

impl TcpMock {
    /// Stands in for `host:port`. It closes a connection once the client has closed its half.
    pub fn start(host: &str, port: u16, greeting: impl Into<Bytes>) -> Self {
        let greeting = greeting.into();
        let listener = Listener::start(move |mut stream, _| {
            let greeting = greeting.clone();
            async move {
                stream.write_all(&greeting).await?;
                let (mut reader, mut writer) = stream.split();
                io::copy(&mut reader, &mut writer).await
            }
        });
        Self { route: Route { host: host.into(), port, local_port: listener.port }, listener }
    }

    /// The port on 127.0.0.1 where it really listens.
    pub fn local_port(&self) -> u16 {
        self.listener.port
    }

    pub fn connections(&self) -> usize {
        self.listener.accepted()
    }

    pub fn open_connections(&self) -> usize {
        self.listener.open()
    }
}

impl Upstream for TcpMock {
    fn routes(&self) -> Vec<Route> {
        self.route.routes()
    }
}
