//! The values of `--push` and `--force-push`.

use std::{fmt, str::FromStr};

use keyfence_policy::{Invalid, Pattern};
use schemars::JsonSchema;
use serde::Deserialize;

/// A glob of branches, or with `!` before it, of those to leave out.
#[derive(Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Branches(#[schemars(with = "String")] Pattern);

impl Branches {
    pub fn are_left_out(&self) -> bool {
        self.0.as_str().starts_with('!')
    }

    /// Their refs. A glob that begins with `refs/` names them itself.
    pub fn refs(&self) -> Result<Pattern, Invalid> {
        let glob = self.0.as_str().strip_prefix('!').unwrap_or(self.0.as_str());
        if glob.starts_with("refs/") { glob.parse() } else { format!("refs/heads/{glob}").parse() }
    }
}

impl FromStr for Branches {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if matches!(text, "" | "!") || text.contains([' ', ',', ':']) {
            return Err("expected one glob of branches, such as agent/** or !main".to_owned());
        }
        text.parse().map(Self).map_err(|invalid| invalid.to_string())
    }
}

impl TryFrom<String> for Branches {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Branches {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
