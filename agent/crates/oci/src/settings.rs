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
        let runtime = find_runtime(chosen)?;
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

/// A bare name is looked up in the system's folders, never on a `PATH` that a sandbox may have written.
fn find_runtime(chosen: Option<PathBuf>) -> Result<PathBuf> {
    let folders = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];
    let names = match chosen {
        Some(path) if path.is_absolute() => return Ok(path),
        Some(name) => vec![name],
        None => vec!["runc".into(), "crun".into()],
    };
    let mut candidates =
        names.iter().flat_map(|name| folders.map(|folder| Path::new(folder).join(name)));
    let names = Vec::from_iter(names.iter().map(|name| name.display().to_string())).join(" or ");
    let missing = || {
        format!("found no {names}; set containers.runtime in the agent's config to its full path")
    };
    candidates.find(|path| path.exists()).with_context(missing)
}
