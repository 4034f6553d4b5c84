//! The connection that a permit or a denial is about.

use super::guard::AddressGuard;
use crate::flow::{Caller, Destination};
use crate::model::Ca;

/// What permits and denials say about their connection.
#[derive(Debug)]
pub(crate) struct Flow {
    pub caller: Caller,
    /// Listed symlinks that lead to the caller.
    pub aliases: Vec<String>,
    pub destination: Destination,
    pub guard: AddressGuard,
    /// The first that an endpoint open to the caller names.
    pub ca: Option<Ca>,
    pub frozen: bool,
    /// Whether what no rule allows may be put to a person.
    pub asking: bool,
    /// Whether a person is taken to have approved.
    pub approved: bool,
}
