//! The connection that a permit or a denial is about.

use super::guard::AddressGuard;
use crate::flow::{Caller, Destination};

/// What permits and denials say about their connection.
#[derive(Debug)]
pub(crate) struct Flow {
    pub caller: Caller,
    /// Listed symlinks that lead to the caller.
    pub aliases: Vec<String>,
    pub destination: Destination,
    pub guard: AddressGuard,
    pub frozen: bool,
}
