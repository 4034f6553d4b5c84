//! Tests of the crate through its public interface, in one binary so that it links once.
#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]

mod conformance;
