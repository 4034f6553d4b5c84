//! The policy language, its layers and its translation to Cedar.
#![allow(dead_code)]

#[macro_use]
mod macros;

mod address;
pub mod document;
mod glob;
mod model;
mod path;
mod text;

pub use glob::{Dialect, Glob, Pattern};
pub use model::*;
