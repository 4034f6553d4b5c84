//! One error type for system calls that fail: what we were doing, and why it did not work.

use std::{fmt::Display, io};

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A finished message. It is text because it crosses between processes.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

pub trait Context<T> {
    /// Turns a failure into "cannot ACTION: CAUSE".
    fn doing(self, action: impl Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn doing(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error(format!("cannot {action}: {}", cause.into())))
    }
}
