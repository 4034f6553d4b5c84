//! The variables and files in which a sandbox finds a provider's `--config` values.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Config, Profile, is_default};

const FOLDER: &str = "/run/openshell/providers";

/// Plain variables to set in a sandbox.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Environment {
    /// Each variable with the `--config` key whose value it takes.
    #[serde(skip_serializing_if = "is_default")]
    pub config: IndexMap<String, String>,
    /// Another spelling of the profile's `env`.
    #[serde(skip_serializing)]
    pub(super) fixed: IndexMap<String, String>,
}

/// A file of settings to write into a sandbox. It is no place for a secret.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SettingsFile {
    /// Its name in `/run/openshell/providers/PROVIDER/`.
    pub path: String,
    /// `{{config.KEY}}` stands for a `--config` value.
    pub content: String,
    /// A variable to hold its full path.
    #[serde(default, skip_serializing_if = "is_default")]
    pub env_var: Option<String>,
}

impl SettingsFile {
    pub(crate) fn place(&self, provider: &str) -> PathBuf {
        Path::new(FOLDER).join(provider).join(&self.path)
    }

    /// Each stretch of text, with what stands between the double braces after it.
    fn pieces(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.content.split_inclusive("}}").map(|piece| {
            let marked = piece.strip_suffix("}}").and_then(|piece| piece.rsplit_once("{{"));
            marked.map_or((piece, None), |(text, inside)| (text, Some(inside.trim())))
        })
    }

    /// The `--config` key of each reference, or `None` for one to anything else.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Option<&str>> {
        self.pieces().filter_map(|(_, inside)| Some(inside?.strip_prefix("config.")))
    }

    pub(crate) fn render(&self, config: &Config) -> String {
        let value = |inside: &str| config.get(inside.strip_prefix("config.")?).map(String::as_str);
        self.pieces()
            .flat_map(|(text, inside)| [text, inside.and_then(value).unwrap_or("")])
            .collect()
    }
}

impl Profile {
    /// The `--config` keys that it declares itself.
    pub(crate) fn own_settings(&self) -> impl Iterator<Item = &str> {
        let discovered = self.discovery.iter().flat_map(|discovery| &discovery.config_env_vars);
        let in_files = self.files.iter().flat_map(SettingsFile::keys).flatten();
        self.environment
            .config
            .values()
            .chain(discovered)
            .chain(&self.region_setting)
            .map(String::as_str)
            .chain(in_files)
    }
}
