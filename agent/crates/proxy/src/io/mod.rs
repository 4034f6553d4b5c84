//! Moves bytes: buffered sockets, TLS streams and spliced tunnels.

mod batch;
mod last_words;
mod splice;
mod stream;
mod wire;

pub use last_words::{LastWords, Listen};
pub use splice::{abort, tunnel};
pub use stream::{Stream, Width};
pub use wire::Wire;
