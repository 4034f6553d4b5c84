//! The error of every check on a policy's values.

use crate::text::Printable;

/// Why a value cannot be part of a policy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", Printable(.0))]
pub struct Invalid(String);

impl Invalid {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }

    /// Says which item of a list is at fault, in the form that the document reader locates.
    pub(crate) fn in_item(self, list: &str, index: usize) -> Self {
        Self(format!("{list}[{index}]: {}", self.0))
    }
}

/// Fails with `cause` unless `condition` holds.
pub(crate) fn require(condition: bool, cause: &str) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(Invalid::new(cause)) }
}
