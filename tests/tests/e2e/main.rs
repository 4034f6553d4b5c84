//! The product as its users meet it. `cargo xtask e2e` runs these tests as root.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod clients;
mod containment;
mod daily;
mod insight;
mod policy;
mod providers;
mod rig;
mod support;
