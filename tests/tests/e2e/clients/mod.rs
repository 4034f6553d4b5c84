//! Real clients that are too heavy for the virtual machines.

mod containers;
mod install;
mod kills;
mod sdks;
mod tools;
