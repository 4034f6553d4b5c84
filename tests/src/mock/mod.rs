//! Services for the agent to call. Each listens on loopback, runs on a shared background
//! runtime, and closes its connections when it is dropped.

mod git;
mod github;
mod lfs;
mod link;
mod listener;
mod record;
pub mod reply;
pub mod rude;
mod server;
mod sshd;
mod tcp;
mod websocket;

use std::fmt::{self, Display};

pub use github::GitHub;
pub use link::Link;
pub use listener::runtime;
pub use record::{Recorded, sha256};
pub use server::{Certificate, Mock, MockBuilder};
pub use sshd::Sshd;
pub use tcp::TcpMock;
pub use websocket::WebSocketEcho;

pub type Error = Box<dyn std::error::Error + Send + Sync>;
pub type Body = http_body_util::combinators::UnsyncBoxBody<bytes::Bytes, Error>;
pub type Request = http::Request<Body>;
pub type Response = http::Response<Body>;

/// A service that stands in for some names.
pub trait Upstream {
    fn routes(&self) -> Vec<Route>;
}

/// A name and port, and the port on loopback that answers for them. It displays as the value of
/// `--connect-to`, for `keyfence agent` and for curl.
#[derive(Clone, Debug)]
pub struct Route {
    pub host: String,
    pub port: u16,
    pub local_port: u16,
}

impl Upstream for Route {
    fn routes(&self) -> Vec<Route> {
        vec![self.clone()]
    }
}

impl Display for Route {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}:127.0.0.1:{}", self.host, self.port, self.local_port)
    }
}
