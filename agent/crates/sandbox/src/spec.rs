//! What a sandbox is to be made of.

use std::{net::SocketAddr, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::bounds::Rlimits;

/// What a caller may ask for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub hostname: String,
    /// Whom the sandbox runs as. Never root.
    pub user: User,
    pub grants: Vec<Grant>,
    /// Names, paths or globs of programs to make runnable even where no grant covers them.
    pub programs: Vec<String>,
    /// Where to look for those that are only named, and for their interpreters.
    pub search_path: Vec<PathBuf>,
    /// A host folder to use as the home, instead of an empty one.
    pub home: Option<PathBuf>,
    pub workdir: PathBuf,
}

/// A plan, with what only root may decide.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spec {
    pub plan: Plan,
    /// Whose rights the granted paths are looked up with.
    pub caller: User,
    /// The caller's, unless that is root.
    #[serde(default)]
    pub rlimits: Rlimits,
    /// Host folders that stay out of sight, whatever is granted.
    pub hidden: Vec<PathBuf>,
    /// The folder that [`trust::write`](crate::trust::write) filled.
    pub trust: PathBuf,
    /// An address that the kernel programs refuse. If they do not, they are not in force.
    pub canary: SocketAddr,
    /// Whether to go on when the kernel has no Landlock.
    pub landlock_optional: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

/// A container between its creation and its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Container {
    pub pid: i32,
    /// Its root filesystem, to which it has not switched yet.
    pub root: PathBuf,
    pub user: User,
    /// The paths that Landlock lets it write. `None` if it runs without Landlock.
    pub writable: Option<Vec<PathBuf>>,
    /// Those that it may only read.
    #[serde(default)]
    pub readable: Vec<PathBuf>,
}

/// A host path that the sandbox sees at the same place.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub path: PathBuf,
    pub access: Access,
    pub need: Need,
}

/// What happens when a granted path is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Need {
    /// Nothing.
    Optional,
    /// The user is told.
    Expected,
    /// The launch stops.
    Required,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
}
