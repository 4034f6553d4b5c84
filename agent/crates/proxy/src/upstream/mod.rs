//! The side of the proxy that faces the world: checked addresses, verified TLS and pooled
//! connections.

mod chain;
mod connection;
mod dial;
mod own;
mod pool;
mod settings;

pub use dial::{Dialer, Guard, Target};
pub use own::OwnCalls;
pub use pool::{Borrowed, Pool};
pub use settings::{ConnectTo, Outbound, ParentProxy};
