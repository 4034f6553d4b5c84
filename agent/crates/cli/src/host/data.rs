//! Reads the data files that are built into the program, and the user's small ones.

use std::{ffi::OsStr, io::Read, path::Path};

use anyhow::Result;
use keyfence_policy::document;
use keyfence_sandbox::pattern::open_regular;
use serde::{Deserialize, de::DeserializeOwned};

pub fn embedded<T: DeserializeOwned>(yaml: &str) -> Result<T> {
    Ok(document::read("built-in data", yaml.as_bytes())?)
}

/// A list of patterns. They are matched as they stand, since compiling them would delay each launch.
#[derive(Clone, Deserialize)]
pub struct Globs(Vec<String>);

impl Globs {
    pub fn matches(&self, text: impl AsRef<OsStr>) -> bool {
        let text = text.as_ref().as_encoded_bytes();
        self.0.iter().any(|pattern| fast_glob::glob_match(pattern, text))
    }
}

/// Far more than any settings file.
const FILE_BYTES: u64 = 1 << 20;

/// Never waits, and never reads without end, whatever has been put at `path`.
pub fn small_file(path: &Path) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    open_regular(path).ok()?.take(FILE_BYTES + 1).read_to_end(&mut bytes).ok()?;
    (bytes.len() as u64 <= FILE_BYTES).then_some(bytes)
}
