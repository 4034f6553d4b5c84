//! The side of the proxy that faces the world: checked addresses, verified TLS and pooled
//! connections.

mod addresses;
mod chain;
mod connection;
mod dial;
mod dials;
mod failure;
mod health;
mod http1;
mod http2;
mod network;
mod own;
mod pool;
mod settings;
mod target;
mod tls;
mod window;

pub use addresses::Reached;
pub use dial::Dialer;
pub use network::{Network, Sockets};
pub use own::OwnCalls;
pub use pool::{Errand, Pool, Reply};
pub use settings::{ConnectTo, Outbound, ParentProxy};
pub use target::{Target, host_header};
