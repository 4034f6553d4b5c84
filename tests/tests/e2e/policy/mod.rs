//! The policy language and its layers, on the real path.

pub mod asking;
mod changes;
pub mod console;
mod files;
mod grants;
mod layers;
mod protocols;
