//! The proxy: DNS, TLS, HTTP and relay.
//!
//! One [`Proxy`] serves all sandboxes, each through a [`Gate`] of its own. A gate accepts the
//! sandbox's connections as flows, and decides everything from its current [`Snapshot`].
//! `http::exchange` shows the whole path of a request.
//!
//! Each layer uses only those after it: `accept`, `serve`, `http`, `ssh` and `tunnel`, `git`,
//! `flow`, `gate`, `meter`, `proxy`, `upstream`, `body`, `lease`, `io`.

mod accept;
mod authority;
mod body;
mod budget;
pub mod desk;
pub mod dns;
mod flow;
mod gate;
pub mod git;
mod held;
mod http;
mod identity;
mod io;
mod keeper;
mod lease;
mod limits;
mod linger;
mod lookup;
pub mod meter;
mod proxy;
mod refusal;
mod serve;
mod snapshot;
pub mod ssh;
mod threads;
mod tunnel;
mod upstream;

pub use authority::Authority;
pub use gate::{Gate, Opening, Watcher};
pub use identity::View;
pub use limits::Limits;
pub use proxy::Proxy;
pub use snapshot::Snapshot;
pub use upstream::{ConnectTo, Network, Outbound, ParentProxy, Sockets};

pub use crate::http::framing::Scanner;
