//! What all sandboxes share: the CA, the operator's settings and the threads.

use std::sync::Arc;

use crate::{
    authority::Authority,
    limits::Limits,
    linger::Latest,
    threads::Threads,
    upstream::{Dialer, Outbound, OwnCalls},
};

pub struct Proxy {
    pub(crate) authority: Authority,
    pub(crate) dialer: Dialer,
    pub(crate) limits: Limits,
    pub(crate) threads: Threads,
    pub(crate) latest: Latest,
}

impl Proxy {
    /// Starts the proxy's threads.
    pub fn start(
        authority: Authority,
        outbound: Outbound,
        limits: Limits,
    ) -> std::io::Result<Arc<Self>> {
        let (dialer, threads) = (Dialer::new(outbound)?, Threads::start()?);
        Ok(Arc::new(Self { authority, dialer, limits, threads, latest: Latest::default() }))
    }

    /// A client for the agent's own requests, under the same settings and address checks.
    pub fn own_calls(&self) -> Arc<dyn keyfence_provider::Http> {
        Arc::new(OwnCalls(self.dialer.another()))
    }
}
