//! Where people keep their secrets. `data/private.yaml` lists the places.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::Result;
use keyfence_provider::profile::expand_home;
use serde::Deserialize;

use super::{Globs, embedded, person};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Private {
    paths: Vec<PathBuf>,
    names: Globs,
}

impl Private {
    /// The places by their usual names.
    pub fn load() -> Result<Self> {
        static LOADED: OnceLock<Private> = OnceLock::new();
        match LOADED.get() {
            Some(loaded) => Ok(loaded.clone()),
            None => Self::parse().map(|private| LOADED.get_or_init(|| private).clone()),
        }
    }

    fn parse() -> Result<Self> {
        let mut private: Self = embedded(include_str!("../../data/private.yaml"))?;
        let home = person::own_home();
        let home = home.canonicalize().unwrap_or(home);
        private
            .paths
            .iter_mut()
            .for_each(|path| *path = expand_home(&path.to_string_lossy(), &home));
        Ok(private)
    }

    /// Also `more`, and wherever links have put any of them.
    pub fn resolved(mut self, more: &[PathBuf]) -> Self {
        self.paths.extend_from_slice(more);
        self.paths.extend(Vec::from_iter(self.paths.iter().flat_map(|path| path.canonicalize())));
        self
    }

    /// Whether a real path is private, or holds what is.
    pub fn touches(&self, real: &Path) -> bool {
        self.paths.iter().any(|private| real.starts_with(private) || private.starts_with(real))
    }

    pub fn has_name(&self, name: &OsStr) -> bool {
        self.names.matches(name)
    }
}
