//! The proxy: DNS, TLS, HTTP and relay.
//!
//! One [`Proxy`] serves all sandboxes, each through a [`Gate`] of its own. A gate accepts the
//! sandbox's connections as flows, and decides everything from its current [`Snapshot`].
//! `http::exchange` shows the whole path of a request.

mod authority;
pub mod dns;
mod flow;
mod gate;
mod http;
mod identity;
mod io;
mod lease;
mod limits;
mod refusal;
mod snapshot;
mod threads;
mod upstream;

use std::sync::Arc;

pub use authority::Authority;
pub use gate::{Gate, Opening, Watcher};
pub use identity::View;
pub use limits::Limits;
pub use snapshot::Snapshot;
pub use upstream::{ConnectTo, Outbound, ParentProxy};

pub use crate::http::framing::Scanner;

/// What all gates share.
pub struct Proxy {
    authority: Authority,
    dialer: upstream::Dialer,
    limits: Limits,
    threads: threads::Threads,
}

impl Proxy {
    /// Starts the proxy's threads.
    pub fn start(
        authority: Authority,
        outbound: Outbound,
        limits: Limits,
    ) -> std::io::Result<Arc<Self>> {
        let dialer = upstream::Dialer::new(outbound)?;
        Ok(Arc::new(Self { authority, dialer, limits, threads: threads::Threads::start()? }))
    }

    /// A client for the agent's own requests, under the same settings and address checks.
    pub fn own_calls(&self) -> Arc<dyn keyfence_provider::Http> {
        Arc::new(upstream::OwnCalls(self.dialer.another()))
    }
}
