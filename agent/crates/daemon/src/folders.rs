//! What the agent remembers of each user's folders: which ones a sandbox could write, and which
//! projects' settings the user has approved. It is kept here because no sandbox can reach the store.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::Result;
use keyfence_api::Trusted;
use serde::{Serialize, de::DeserializeOwned};

use crate::store::{Durability, Store};

/// Beyond this many, folders are remembered by their parents.
const MOST_WRITTEN: usize = 1024;

impl Store {
    /// The real paths that any sandbox of this user's could ever write.
    pub fn written(&self, user: u32) -> Result<BTreeSet<PathBuf>> {
        Ok(self.json(&written_key(user))?.unwrap_or_default())
    }

    /// What a sandbox plants outlasts a loss of power, so this must too.
    pub fn note_written(&self, user: u32, paths: &[PathBuf]) -> Result<()> {
        let mut written = self.written(user)?;
        if paths.iter().all(|path| written.contains(path)) {
            return Ok(());
        }
        written.extend(paths.iter().cloned());
        self.set_json(&written_key(user), Some(&coarsen(written, MOST_WRITTEN)))
    }

    /// Forgets what lies at or beneath `folder`, and returns that.
    pub fn forget_written(&self, user: u32, folder: &Path) -> Result<BTreeSet<PathBuf>> {
        let (forgotten, kept): (BTreeSet<_>, BTreeSet<_>) =
            self.written(user)?.into_iter().partition(|path| path.starts_with(folder));
        self.set_json(&written_key(user), Some(&kept)).map(|()| forgotten)
    }

    pub fn trusted(&self, user: u32, project: &Path) -> Result<Option<Trusted>> {
        self.json(&trusted_key(user, project))
    }

    pub fn set_trusted(&self, user: u32, project: &Path, trusted: Option<&Trusted>) -> Result<()> {
        self.set_json(&trusted_key(user, project), trusted)
    }

    /// The remotes that a repository had before any sandbox could write it, or that its user has
    /// approved since.
    pub fn remotes(&self, user: u32, repository: &Path) -> Result<Vec<String>> {
        Ok(self.json(&remotes_key(user, repository))?.unwrap_or_default())
    }

    pub fn set_remotes(&self, user: u32, repository: &Path, remotes: &[String]) -> Result<()> {
        self.set_json(&remotes_key(user, repository), Some(&remotes))
    }

    fn json<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        Ok(self.setting(key)?.map(|json| serde_json::from_slice(&json)).transpose()?)
    }

    fn set_json(&self, key: &str, value: Option<&impl Serialize>) -> Result<()> {
        let json = value.map(serde_json::to_vec).transpose()?;
        self.write(Durability::Disk, |writer| writer.setting(key, json.as_deref()))
    }
}

fn written_key(user: u32) -> String {
    format!("written {user}")
}

fn remotes_key(user: u32, repository: &Path) -> String {
    format!("remotes {user} {}", repository.display())
}

fn trusted_key(user: u32, project: &Path) -> String {
    format!("trusted {user} {}", project.display())
}

/// Replaces the most crowded folder's paths by that folder until there are few enough, so that nothing
/// is ever forgotten.
fn coarsen(mut paths: BTreeSet<PathBuf>, most: usize) -> BTreeSet<PathBuf> {
    while paths.len() > most {
        let mut branches = BTreeMap::<&Path, BTreeSet<&Path>>::new();
        for child in paths.iter().flat_map(|path| path.ancestors()) {
            branches.entry(child.parent().unwrap_or(child)).or_default().insert(child);
        }
        let crowded = branches.into_iter().max_by_key(|(_, children)| children.len());
        let Some(folder) = crowded.map(|(folder, _)| folder.to_owned()) else { break };
        paths.retain(|path| !path.starts_with(&folder));
        paths.insert(folder);
    }
    paths
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_folders_are_remembered_by_the_one_that_holds_most() {
        let set = |paths: &[&str]| paths.iter().map(PathBuf::from).collect::<BTreeSet<_>>();
        let mut paths = set(&["/home/me/code/app"]);
        paths.extend((0..5).map(|job| PathBuf::from(format!("/ci/{job}/src"))));
        assert_eq!(coarsen(paths.clone(), 6), paths);
        assert_eq!(coarsen(paths, 5), set(&["/home/me/code/app", "/ci"]));
    }
}
