//! Which programs may have their user's own keys used for them.

use super::error::{InjectError, InjectErrorKind};
use super::holder::{Holder, Programs};
use crate::profile::keeper::KeyUse;

/// An attached provider that has `own_keys`.
pub struct OwnKeys {
    pub(super) key_use: KeyUse,
    pub(super) provider: String,
    pub(super) programs: Programs,
}

impl OwnKeys {
    pub fn provider(&self) -> &str {
        &self.provider
    }

    /// Whether `holder` is among its binaries, as for any other credential.
    pub fn admit(&self, holder: &Holder) -> Result<(), InjectError> {
        let (provider, name) = (&self.provider, holder.name());
        let (kind, why) = match &holder.distrust {
            Some(why) => (InjectErrorKind::Distrusted, why.clone()),
            None if self.programs.include(holder) => return Ok(()),
            None => {
                (InjectErrorKind::OutOfScope, format!("they are for {}", self.programs.describe()))
            }
        };
        let message = format_args!("{name} may not use the keys of provider '{provider}': {why}");
        Err(InjectError::new(kind, provider, message))
    }
}
