//! Crashes, damaged state and sandboxes at their limits.

mod adoption;
mod limits;
mod members;
mod store;
