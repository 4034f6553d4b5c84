//! The text that the commands print of providers.

pub use keyfence_provider::render::*;
