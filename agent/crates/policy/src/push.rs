//! What a git push would do, as the proxy has read it.

use std::fmt;

use crate::model::GitOperation;
use crate::text::{Printable, some_of};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Push {
    /// None, if the client only asks whether it would be heard.
    pub updates: Vec<RefUpdate>,
    pub options: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RefUpdate {
    pub operation: GitOperation,
    /// In full, such as `refs/heads/main`.
    pub name: String,
}

/// The first few updates. Options stay out, since they can hold any text.
impl fmt::Display for Push {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&some_of(&self.updates))
    }
}

impl fmt::Display for RefUpdate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.operation, Printable(&self.name))
    }
}
