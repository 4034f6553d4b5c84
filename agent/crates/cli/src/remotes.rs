//! Which of a repository's remotes are its user's own.
//!
//! A sandbox can add one. So they are noted while no sandbox has been able to write the repository,
//! and after that another counts only once the user has approved it.

use std::path::PathBuf;

use anyhow::Result;
use http::Method;

use crate::{
    client::{Client, segment},
    host::{Exposed, Remote, Repository, person},
};

/// As the repository's settings have them now.
#[derive(Default)]
pub struct Remotes {
    pub all: Vec<Remote>,
    /// The git folder that holds them, and the checkout's way to it.
    source: Option<(PathBuf, PathBuf)>,
}

impl Remotes {
    /// Ask what sandboxes could write after this, so that none can start in between.
    pub fn read(repository: Option<&Repository>) -> Result<Self> {
        let Some(repository) = repository else { return Ok(Self::default()) };
        let addresses = person::with_their_rights(|| Ok(repository.remotes()))?;
        let mut all = Vec::from_iter(addresses.iter().filter_map(|address| Remote::parse(address)));
        all.dedup();
        let folder = repository.common_folder().ok();
        Ok(Self {
            all,
            source: folder.map(|folder| (folder.to_owned(), repository.root.join(".git"))),
        })
    }

    /// Notes them as the user's, unless a sandbox could have written them.
    pub fn note(&self, client: &Client, written: &Exposed) -> Result<()> {
        if self.are_untouched(written)? { self.approve(client) } else { Ok(()) }
    }

    pub fn approve(&self, client: &Client) -> Result<()> {
        let names = Vec::from_iter(self.all.iter().map(Remote::to_string));
        self.route().map_or(Ok(()), |route| client.send(Method::PUT, &route, &names))
    }

    /// The user's own, and the others.
    pub fn sort(&self, client: &Client, written: &Exposed) -> Result<(Vec<Remote>, Vec<Remote>)> {
        if self.are_untouched(written)? {
            return Ok((self.all.clone(), Vec::new()));
        }
        let noted: Vec<String> = self.route().map_or(Ok(Vec::new()), |route| client.get(&route))?;
        Ok(self.all.iter().cloned().partition(|remote| noted.contains(&remote.to_string())))
    }

    fn are_untouched(&self, written: &Exposed) -> Result<bool> {
        let Some((folder, way)) = &self.source else { return Ok(false) };
        person::with_their_rights(|| {
            Ok(written.spares(way) && written.spares(&folder.join("config")))
        })
    }

    fn route(&self) -> Option<String> {
        let (folder, _) = self.source.as_ref()?;
        Some(format!("/remotes?path={}", segment(&folder.to_string_lossy())))
    }
}
