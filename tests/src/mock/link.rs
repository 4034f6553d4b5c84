//! A stretch of network in front of a service, which can go silent as one does when a laptop sleeps.

use std::time::Duration;

use tokio::io::copy_bidirectional;
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::listener::Listener;
use super::{Route, Upstream};

pub struct Link {
    route: Route,
    listener: Listener,
    silence: watch::Sender<()>,
}

impl Link {
    pub fn to(service: &impl Upstream) -> Self {
        Self::slow_to_open(service, Duration::ZERO)
    }

    /// One on which each new connection passes nothing for a while.
    pub fn slow_to_open(service: &impl Upstream, delay: Duration) -> Self {
        let (route, silence) = (service.routes().remove(0), watch::Sender::new(()));
        let (port, signal) = (route.local_port, silence.clone());
        let listener = Listener::start(move |mut near, _| {
            let mut silenced = signal.subscribe();
            async move {
                tokio::time::sleep(delay).await;
                let mut far = TcpStream::connect(("127.0.0.1", port)).await?;
                far.set_nodelay(true)?;
                tokio::select! {
                    biased;
                    _ = silenced.changed() => std::future::pending().await,
                    copied = copy_bidirectional(&mut near, &mut far) => copied,
                }
            }
        });
        Self { route: Route { local_port: listener.port, ..route }, listener, silence }
    }

    /// The connections that exist stay open, and pass nothing more. New ones work.
    pub fn fall_silent(&self) {
        self.silence.send_replace(());
    }

    pub fn connections(&self) -> usize {
        self.listener.accepted()
    }
}

impl Upstream for Link {
    fn routes(&self) -> Vec<Route> {
        self.route.routes()
    }
}
