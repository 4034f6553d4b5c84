//! Moves bytes: buffered sockets, TLS streams and spliced tunnels.

mod batch;
mod splice;
mod stream;
mod wire;

pub use splice::{abort, tunnel};
pub use stream::Stream;
pub use wire::Wire;
