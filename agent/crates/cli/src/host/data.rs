//! Reads the data files that are built into the program.

use std::ffi::OsStr;

use anyhow::Result;
use keyfence_policy::document;
use serde::{Deserialize, de::DeserializeOwned};

pub fn embedded<T: DeserializeOwned>(yaml: &str) -> Result<T> {
    Ok(document::read("built-in data", yaml.as_bytes())?)
}

/// A list of patterns. They are matched as they stand, since compiling them would delay each launch.
#[derive(Deserialize)]
pub struct Globs(Vec<String>);

impl Globs {
    pub fn matches(&self, text: impl AsRef<OsStr>) -> bool {
        let text = text.as_ref().as_encoded_bytes();
        self.0.iter().any(|pattern| fast_glob::glob_match(pattern, text))
    }
}
