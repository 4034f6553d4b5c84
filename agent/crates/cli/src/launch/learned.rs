//! Saves the policy that `--learn` found.

use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result};
use keyfence_policy::{Policy, document};
use keyfence_sandbox::{accounts, resolve_unplanted};
use nix::unistd::{AccessFlags, access};

use crate::{
    host::person,
    output::{notice, replace_file},
};

/// Found out now, rather than after a long run.
pub fn check_writable(file: &Path) -> Result<()> {
    let folder = path::absolute(file)?.parent().map(Path::to_owned).unwrap_or_default();
    access(&folder, AccessFlags::W_OK)
        .with_context(|| format!("cannot write in {}", folder.display()))
}

/// The file may lie where the sandbox could write, so a link planted there is replaced, not followed.
pub fn save(file: &Path, writable: &[PathBuf], policy: Option<Policy>) -> Result<()> {
    let text = document::write(&policy.context("the agent learned no policy")?);
    let folder = path::absolute(file)?.parent().map(Path::to_owned).unwrap_or_default();
    let saved = resolve_unplanted(&folder, writable)
        .map_err(Into::into)
        .and_then(|_| replace_file(file, text.as_bytes()));
    saved.inspect_err(|_| eprint!("{text}"))?;
    if let Some(user) = person::sudo_user().map(accounts::with_groups) {
        std::os::unix::fs::lchown(file, Some(user.uid), Some(user.gid))?;
    }
    notice(format_args!(
        "wrote the learned policy to {}; read it before you use it",
        file.display()
    ));
    Ok(())
}
