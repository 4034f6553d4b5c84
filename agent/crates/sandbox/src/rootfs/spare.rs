//! Lets a launch take over the `/etc` that the last one built, while the host's is as it was.
//!
//! Showing a few hundred entries one by one is a quarter of a launch, and copying their mounts is one
//! call. The copy passes between users, so it holds nothing that a plan chose, and is read-only.

use std::{
    fs,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use rustix::fs::{StatVfsMountFlags, statvfs};
use serde::{Deserialize, Serialize};

use super::tree::{Detached, Tree};
use crate::{Result, channel::Channel};

pub const ETC: &str = "/etc";
/// A folder that changes twice within this time may show the same change time.
const SETTLED: Duration = Duration::from_secs(2);

/// Each channel carries at most one message: a [`Recipe`], with the mounts that were made from it.
pub struct Spare {
    pub from_last: Channel,
    pub to_next: Channel,
}

/// All that decides what the folder holds.
#[derive(PartialEq, Serialize, Deserialize)]
struct Recipe {
    blanks: Vec<PathBuf>,
    hidden: Vec<PathBuf>,
    mount_flags: u64,
    /// The device, inode and change time of each folder on the way to those paths, if it exists.
    folders: Vec<Option<(u64, u64, i64, i64)>>,
}

impl Spare {
    /// Leaves empty files of ours at these real paths in `/etc`. Returns false, having done nothing,
    /// if this sandbox's `/etc` is not the usual one.
    pub(super) fn blank(
        self,
        tree: &mut Tree,
        blanks: &[PathBuf],
        hidden: &[PathBuf],
    ) -> Result<bool> {
        let Some(recipe) = Recipe::of(blanks, hidden) else { return Ok(false) };
        match self.take(&recipe) {
            Some(mounts) => tree.attach(Detached::of_copy(mounts), ETC.as_ref())?,
            None => tree.blank(blanks)?,
        }
        // If this fails, the next launch only builds its own.
        if let Ok(copy) = Detached::copy(ETC.as_ref()) {
            let _ = self.to_next.send_with(&recipe, &[copy.as_fd()]);
        }
        Ok(true)
    }

    /// The last launch may not have come this far, and is not waited for.
    fn take(&self, wanted: &Recipe) -> Option<OwnedFd> {
        rustix::io::ioctl_fionbio(&self.from_last, true).ok()?;
        let (recipe, mut fds) = self.from_last.receive_with::<Recipe>().ok()?;
        fds.pop().filter(|_| recipe == *wanted)
    }
}

impl Recipe {
    fn of(blanks: &[PathBuf], hidden: &[PathBuf]) -> Option<Self> {
        let in_etc = |path: &&Path| path.starts_with(ETC);
        let hidden = Vec::from_iter(hidden.iter().map(PathBuf::as_path).filter(in_etc));
        // Any other mount is a grant, or one of the host's that a copy would keep busy.
        let table = fs::read_to_string("/proc/self/mountinfo").ok()?;
        let points = table.lines().filter_map(|line| line.split(' ').nth(4)).map(Path::new);
        let mut mounted = Vec::from_iter(points.filter(in_etc));
        let mut usual = [&[Path::new(ETC)], hidden.as_slice()].concat();
        mounted.sort();
        usual.sort();

        let flags = statvfs(ETC).ok()?.f_flag;
        let ends = blanks.iter().map(PathBuf::as_path).chain(hidden.iter().copied());
        let folders = ends.flat_map(|path| path.ancestors().skip(1)).filter(in_etc);
        let folders = Vec::from_iter(folders.map(|folder| {
            let found = folder.symlink_metadata().ok()?;
            Some((found.dev(), found.ino(), found.ctime(), found.ctime_nsec()))
        }));
        let settled = SystemTime::UNIX_EPOCH.elapsed().ok()?.checked_sub(SETTLED)?.as_secs();
        let are_settled =
            folders.iter().flatten().all(|(.., changed, _)| *changed <= settled as i64);

        (mounted == usual && flags.contains(StatVfsMountFlags::RDONLY) && are_settled).then(|| {
            Self {
                blanks: blanks.into(),
                hidden: hidden.into_iter().map(Path::to_owned).collect(),
                mount_flags: flags.bits(),
                folders,
            }
        })
    }
}
