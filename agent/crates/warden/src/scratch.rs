//! Removes what a sandbox left in its temporary folders.

use std::{fs, path::Path};

use keyfence_sandbox::sys;

/// Only once the sandbox's last process has gone. What is more than a few empty folders may take
/// minutes or be nested without end, so a child sees to it.
pub fn remove(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let _ = fs::remove_dir(entry.path());
    }
    if fs::remove_dir(folder).is_err() && folder.exists() && matches!(sys::fork(), Ok(None)) {
        // Above all it must not hold the agent's lock.
        sys::close_inherited();
        let removed = fs::remove_dir_all(folder);
        if let Err(error) = &removed {
            tracing::warn!("cannot remove {}: {error}", folder.display());
        }
        std::process::exit(removed.is_err().into());
    }
}
