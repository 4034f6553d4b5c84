//! The operator's settings, read so that a mistake in them strands no container.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use keyfence_api::{Containers, Paths};
use keyfence_policy::document;
use serde::Deserialize;

pub struct Settings {
    /// The runtime to wrap, which every verb needs.
    pub runtime: PathBuf,
    /// Only the making of a confined container needs the rest.
    pub containers: Result<Containers>,
}

impl Settings {
    pub fn load(paths: &Paths) -> Result<Self> {
        let containers = Containers::load(paths);
        // Another runtime would not know the running containers, so the last good choice is kept.
        let last = paths.run.join("runtime");
        let chosen = match &containers {
            Ok(containers) => containers.runtime.clone(),
            Err(_) => runtime_alone(&paths.config).or_else(|| fs::read_link(&last).ok()),
        };
        let runtime = chosen.map_or_else(find_runtime, Ok)?;
        if containers.is_ok() && fs::read_link(&last).ok().as_ref() != Some(&runtime) {
            // Only root may, and only once an agent has made the folder.
            let _ = fs::remove_file(&last);
            let _ = symlink(&runtime, &last);
        }
        Ok(Self { runtime, containers })
    }
}

/// `containers.runtime`, whatever else is wrong with a file that is still YAML.
fn runtime_alone(config: &Path) -> Option<PathBuf> {
    #[derive(Deserialize)]
    struct File {
        containers: Section,
    }
    #[derive(Deserialize)]
    struct Section {
        runtime: PathBuf,
    }

    Some(document::read::<File>("", &fs::read(config).ok()?).ok()?.containers.runtime)
}

fn find_runtime() -> Result<PathBuf> {
    let folders = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin"];
    let mut candidates = ["runc", "crun"]
        .into_iter()
        .flat_map(|name| folders.map(|folder| Path::new(folder).join(name)));
    candidates
        .find(|path| path.exists())
        .context("found neither runc nor crun; set `containers.runtime` in the agent's config")
}
