//! The side of the proxy that faces the world: checked addresses, verified TLS and pooled
//! connections.

mod chain;
mod connection;
mod dial;
mod own;
mod pool;
mod reply;
mod settings;

pub use dial::{Dialer, Guard, Target};
pub use own::OwnCalls;
pub use pool::Pool;
pub use reply::Reply;
pub use settings::{ConnectTo, Outbound, ParentProxy};
