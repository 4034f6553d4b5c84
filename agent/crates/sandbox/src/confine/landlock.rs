//! Landlock, with everything that the running kernel's version of it offers.

use std::path::{Path, PathBuf};

use landlock::{
    ABI, Access as _, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError,
    RulesetStatus, Scope, path_beneath_rules,
};

use crate::{Access, Error, Result};

/// The newest version whose rights we have thought through.
const NEWEST: ABI = ABI::V6;

pub const MISSING: &str = "this kernel has no Landlock: add `landlock` to `lsm=` on its command \
                           line, or set `allow_missing_landlock: true` in the agent's config";

/// Limits this thread and its descendants to `rules`, and to listing what lies beneath `listable`.
/// With `scoped`, signals and abstract sockets stop at the same boundary. Returns whether the
/// kernel has Landlock at all.
pub fn restrict(
    rules: &[(PathBuf, Access)],
    listable: Option<&Path>,
    scoped: bool,
) -> Result<bool> {
    let with = |wanted: Access| {
        rules.iter().filter(move |(_, access)| *access == wanted).map(|(path, _)| path)
    };
    let apply = || -> Result<RulesetStatus, RulesetError> {
        let mut ruleset = Ruleset::default().handle_access(AccessFs::from_all(NEWEST))?;
        if scoped {
            ruleset = ruleset.scope(Scope::from_all(NEWEST))?;
        }
        let status = ruleset
            .create()?
            .add_rules(path_beneath_rules(listable, AccessFs::ReadDir))?
            .add_rules(path_beneath_rules(with(Access::Read), AccessFs::from_read(NEWEST)))?
            .add_rules(path_beneath_rules(with(Access::Write), AccessFs::from_all(NEWEST)))?
            .restrict_self()?;
        Ok(status.ruleset)
    };
    match apply() {
        Ok(status) => Ok(status != RulesetStatus::NotEnforced),
        Err(error) => Err(Error::new(format!("cannot apply Landlock: {error}"))),
    }
}
