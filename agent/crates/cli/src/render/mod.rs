//! The text that the `provider` commands print. Each piece ends with a line break.

mod layout;
mod provider;
mod refresh;
mod sandbox;
#[cfg(test)]
mod tests;

pub use layout::shell_word;
pub use provider::{created, details, list, types};
pub use refresh::{reconfigured, refresh_status, rotated};
pub use sandbox::{attached, detached, inference, launched};
