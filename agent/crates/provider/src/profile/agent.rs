//! What a coding agent needs in its home to start without questions.

use std::path::{Component, Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::is_default;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CodingAgent {
    /// The command for which `keyfence run` chooses a provider of this type.
    pub command: String,
    /// A variable by which users switch the agent to this service. `run` follows it, and otherwise
    /// makes no provider of this type.
    #[serde(default, skip_serializing_if = "is_default")]
    pub chosen_by: Option<String>,
    /// Put before the user's own, where the agent is the sandbox's command.
    #[serde(default, skip_serializing_if = "is_default")]
    pub arguments: Vec<String>,
    /// The user's own instructions, skills and commands, to show read-only. A `*` shows each entry of a
    /// folder, and lets the agent add its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub share: Vec<HomePath>,
    /// Variables that move a folder on the host, each with its usual place.
    #[serde(default, skip_serializing_if = "is_default")]
    pub moved_by: IndexMap<String, HomePath>,
    /// Settings to merge into JSON files at each start. `{workspace}` stands for the project's folder.
    #[serde(default, skip_serializing_if = "is_default")]
    pub json: IndexMap<HomePath, Value>,
    /// Files to write where the home has none. `{workspace}` stands for that folder in double quotes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub initial: IndexMap<HomePath, String>,
}

impl CodingAgent {
    /// Where a variable has put the folder that `path` is in, and that folder's usual place. That
    /// place and `path` are relative to the home.
    pub fn moved(
        &self,
        path: &Path,
        env: &dyn Fn(&str) -> Option<String>,
    ) -> Option<(PathBuf, &Path)> {
        let (variable, usual) =
            self.moved_by.iter().find(|(_, usual)| path.starts_with(usual.relative()))?;
        Some((PathBuf::from(env(variable)?), usual.relative()))
            .filter(|(folder, _)| folder.is_absolute())
    }
}

/// A path that starts with `~/`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct HomePath(String);

impl HomePath {
    /// Without the `~/`.
    pub fn relative(&self) -> &Path {
        Path::new(self.0.strip_prefix("~/").unwrap_or_default())
    }
}

impl TryFrom<String> for HomePath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let path = Self(text);
        let mut parts = path.relative().components().peekable();
        if parts.peek().is_some() && parts.all(|part| matches!(part, Component::Normal(_))) {
            return Ok(path);
        }
        Err(format!(
            "{:?} is not a path within the home: start it with `~/`, and use no `..`",
            path.0
        ))
    }
}
