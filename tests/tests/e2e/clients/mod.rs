//! Real clients that are too heavy for the virtual machines.

mod sdks;
mod tools;
