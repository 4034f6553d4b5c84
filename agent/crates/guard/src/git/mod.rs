//! Which of the files in a repository's own folder are harmless to the host, and the harmless part of
//! the others. Nothing here does any I/O.

pub mod config;
pub mod index;
pub mod layout;
pub mod rules;
pub mod small;
