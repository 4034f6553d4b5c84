//! The policy language and its layers, on the real path.

mod changes;
pub mod console;
mod files;
mod layers;
mod protocols;
