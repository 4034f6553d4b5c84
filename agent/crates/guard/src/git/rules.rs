//! `data/git.yaml`, which explains these.

use std::io;

use serde::Deserialize;

use crate::data::embedded;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub shared: Globs,
    pub private: Globs,
    pub inert: Globs,
    pub settings: Settings,
    pub withheld: Globs,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub format: Globs,
    pub text: Globs,
    pub remote: Globs,
    pub url: Globs,
    pub refspec: Globs,
}

#[derive(Deserialize)]
pub struct Globs(Vec<String>);

impl Globs {
    pub fn matches(&self, text: impl AsRef<[u8]>) -> bool {
        self.0.iter().any(|pattern| fast_glob::glob_match(pattern, text.as_ref()))
    }
}

impl Rules {
    pub fn load() -> io::Result<Self> {
        embedded(include_str!("../../data/git.yaml"))
    }
}
