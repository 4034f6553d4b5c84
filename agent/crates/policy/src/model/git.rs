//! What a rule can say about git.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Invalid, Rule, require};
use crate::glob::Pattern;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase", try_from = "String")]
#[schemars(!try_from)]
pub enum GitOperation {
    Fetch,
    /// Create a ref, or fast-forward it.
    Push,
    /// Move a ref to anywhere.
    Force,
    Delete,
}

impl GitOperation {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Fetch => "fetch",
            Self::Push => "push",
            Self::Force => "force",
            Self::Delete => "delete",
        }
    }
}

impl TryFrom<String> for GitOperation {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        let all = [Self::Fetch, Self::Push, Self::Force, Self::Delete];
        all.into_iter().find(|known| known.as_str() == text).ok_or_else(|| {
            let all = all.map(Self::as_str).join(", ");
            Invalid::new(format!("operation `{text}` is unknown; use one of: {all}"))
        })
    }
}

text_type!(GitOperation);

impl Rule {
    /// A git rule.
    pub fn git(repository: Pattern, operation: GitOperation, git_ref: Option<Pattern>) -> Self {
        let (repository, operation) = (Some(repository), Some(operation));
        Self { repository, operation, git_ref, ..Self::default() }
    }

    pub(super) fn validate_git(&self, allow: bool) -> Result<(), Invalid> {
        require(
            !allow || (self.repository.is_some() && self.operation.is_some()),
            "an allow rule needs `repository` and `operation`; write \"**\" for any repository",
        )?;
        let is_path = |name: &str| !name.trim_matches('/').is_empty() && !name.contains(':');
        require(
            self.repository.as_ref().is_none_or(|name| is_path(name.as_str())),
            "a `repository` is its path on the server, such as acme/app",
        )?;
        require(
            self.operation != Some(GitOperation::Fetch)
                || (self.git_ref.is_none() && self.push_options.is_empty()),
            "a fetch can read any commit, so it has no `ref` and no `push_options`",
        )?;
        let is_full = |name: &str| name.starts_with("refs/") || name.starts_with("**");
        require(
            self.git_ref.as_ref().is_none_or(|name| is_full(name.as_str())),
            "a `ref` is a full name, such as refs/heads/main",
        )
    }
}
