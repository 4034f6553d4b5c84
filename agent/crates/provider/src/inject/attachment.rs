//! What the agent hands over to build a sandbox's credentials.

use std::io;
use std::path::Path;
use std::sync::Arc;

use keyfence_policy::{Entries, Links};

use crate::refresh::{BoxFuture, LiveProvider};

/// What a sandbox's credentials are built from.
pub struct Attachment<'a> {
    /// In the order in which they were attached.
    pub providers: &'a [Arc<LiveProvider>],
    /// The owner's home, for `~` in a profile's binaries.
    pub home: &'a Path,
    /// As for the engine, and also for any [`crate::Profile::route_binaries`].
    pub links: &'a Links,
    /// The user's entries, or the global policy's, for their `credential_binding`s.
    pub entries: &'a Entries,
    /// For `external` credentials.
    pub files: Arc<dyn SandboxFiles>,
}

/// Files as one sandbox sees them, opened with the rights of its user.
pub trait SandboxFiles: Send + Sync {
    /// The sandbox controls the file, so an implementation reads regular files only, to a bound.
    fn read<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, io::Result<Vec<u8>>>;
}
