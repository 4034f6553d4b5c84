//! A sandbox's cgroup: where the kernel programs attach, and how all its processes are ended.

use std::{
    fs::{self, File},
    io::{self, Read, Seek},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use nix::poll::{PollFd, PollFlags, poll};
use serde::{Deserialize, Serialize};

use crate::{Context, Error, Result, bounds::Bounds};

/// The mounted cgroup2 tree.
pub struct Hierarchy(PathBuf);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Limits {
    /// In bytes.
    pub memory: Option<u64>,
    pub pids: Option<u64>,
}

pub struct Cgroup {
    path: PathBuf,
    folder: File,
}

impl Hierarchy {
    /// Finds the tree, which on hybrid systems is not at `/sys/fs/cgroup`.
    pub fn find() -> Result<Self> {
        let mounts = fs::read_to_string("/proc/self/mountinfo").doing("read the mount table")?;
        mount_point(&mounts)
            .map(|path| Self(path.into()))
            .ok_or_else(|| Error::new("no cgroup2 filesystem is mounted"))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn create(&self, name: &str, limits: Limits) -> Result<Cgroup> {
        self.create_within(&Bounds::default(), name, limits)
    }

    /// Makes a cgroup that counts against the same limits as the caller's, as far as it safely can.
    ///
    /// Its parent is the deepest of the caller's ancestors that only root manages: a user could
    /// move processes out of any other, and the caller's own goes when their session does. The
    /// memory and process limits of those in between are copied.
    pub fn create_within(&self, bounds: &Bounds, name: &str, limits: Limits) -> Result<Cgroup> {
        let mut parent = self.0.clone();
        for step in bounds.cgroup.parent().into_iter().flatten() {
            if step == ".." || !is_roots(&parent.join(step)) {
                break;
            }
            parent.push(step);
        }
        let theirs = self.0.join(&bounds.cgroup);
        let tightest = |controller: &str, asked: Option<u64>| {
            let passed = theirs.ancestors().take_while(|cgroup| *cgroup != parent);
            let files =
                passed.map(|cgroup| fs::read_to_string(cgroup.join(format!("{controller}.max"))));
            files.filter_map(|text| text.ok()?.trim().parse().ok()).chain(asked).min()
        };
        let path = parent.join(name);
        fs::create_dir(&path).doing(format_args!("create the cgroup {}", path.display()))?;
        let cgroup = Cgroup::open(path)?;
        let limited = [("memory", limits.memory), ("pids", limits.pids)].into_iter().try_for_each(
            |(controller, limit)| self.limit(&cgroup, controller, tightest(controller, limit)),
        );
        match limited {
            Ok(()) => Ok(cgroup),
            Err(error) => cgroup.remove().and(Err(error)),
        }
    }

    fn limit(&self, cgroup: &Cgroup, controller: &str, limit: Option<u64>) -> Result<()> {
        let Some(limit) = limit else { return Ok(()) };
        if !self.has_controller(controller) {
            return Err(Error::new(format!(
                "--{controller} needs the cgroup2 `{controller}` controller, which {} does not have",
                self.0.display()
            )));
        }
        let above = cgroup.path.ancestors().skip(1).take_while(|path| path.starts_with(&self.0));
        for ancestor in Vec::from_iter(above).iter().rev() {
            fs::write(ancestor.join("cgroup.subtree_control"), format!("+{controller}"))
                .doing(format_args!("enable the {controller} controller"))?;
        }
        let swap = cgroup.path.join("memory.swap.max");
        if controller == "memory" && swap.exists() {
            fs::write(swap, "0").doing("keep the sandbox out of swap")?;
        }
        fs::write(cgroup.path.join(format!("{controller}.max")), limit.to_string())
            .doing(format_args!("set the {controller} limit"))
    }

    pub fn has_controller(&self, controller: &str) -> bool {
        fs::read_to_string(self.0.join("cgroup.controllers"))
            .is_ok_and(|listed| listed.split_whitespace().any(|name| name == controller))
    }

    /// The cgroups whose names start with `prefix`, in the part of the tree that only root manages.
    pub fn starting_with(&self, prefix: &str) -> Vec<Cgroup> {
        let (mut found, mut pending) = (Vec::new(), vec![self.0.clone()]);
        while let Some(folder) = pending.pop() {
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            let cgroups = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            for entry in cgroups.filter(|entry| is_roots(&entry.path())) {
                if entry.file_name().to_string_lossy().starts_with(prefix) {
                    found.extend(Cgroup::open(entry.path()).ok());
                } else {
                    pending.push(entry.path());
                }
            }
        }
        found
    }

    /// The cgroup that a process is in.
    pub fn of_process(&self, pid: i32) -> Result<Cgroup> {
        let table = fs::read_to_string(format!("/proc/{pid}/cgroup")).doing("read a cgroup")?;
        match table.lines().find_map(|line| line.strip_prefix("0::/")) {
            None | Some("") => Err(Error::new(format!("process {pid} has no cgroup of its own"))),
            Some(path) => Cgroup::open(self.0.join(path)),
        }
    }
}

fn is_roots(cgroup: &Path) -> bool {
    cgroup.metadata().is_ok_and(|folder| folder.uid() == 0)
}

fn mount_point(mountinfo: &str) -> Option<&str> {
    mountinfo.lines().find_map(|line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        filesystem.starts_with("cgroup2 ").then(|| mount.split(' ').nth(4))?
    })
}

impl Cgroup {
    pub fn open(path: PathBuf) -> Result<Self> {
        let folder = File::open(&path).doing(format_args!("open the cgroup {}", path.display()))?;
        Ok(Self { path, folder })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The number by which the kernel programs know it.
    pub fn id(&self) -> Result<u64> {
        Ok(self.folder.metadata().doing("identify a cgroup")?.ino())
    }

    pub fn members(&self) -> Vec<i32> {
        let listed = fs::read_to_string(self.path.join("cgroup.procs")).unwrap_or_default();
        listed.lines().filter_map(|pid| pid.parse().ok()).collect()
    }

    pub fn kill(&self) -> Result<()> {
        fs::write(self.path.join("cgroup.kill"), "1").doing("end the sandbox's processes")
    }

    /// Ends whatever still runs in it, and removes it.
    pub fn remove(self) -> Result<()> {
        if fs::remove_dir(&self.path).is_ok() {
            return Ok(());
        }
        self.kill()?;
        self.wait_until_empty(Duration::from_secs(5))
            .and_then(|()| fs::remove_dir(&self.path))
            .doing(format_args!("remove the cgroup {}", self.path.display()))
    }

    fn wait_until_empty(&self, limit: Duration) -> io::Result<()> {
        let mut events = File::open(self.path.join("cgroup.events"))?;
        let started = Instant::now();
        while started.elapsed() < limit {
            let mut state = String::new();
            events.rewind()?;
            events.read_to_string(&mut state)?;
            if state.contains("populated 0") {
                return Ok(());
            }
            poll(&mut [PollFd::new(events.as_fd(), PollFlags::POLLPRI)], 100_u16)?;
        }
        Err(io::Error::other("its processes have not ended"))
    }
}

impl AsFd for Cgroup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tree_is_found_among_version_one_mounts() {
        let hybrid = "33 32 0:30 / /sys/fs/cgroup/cpu rw shared:9 - cgroup cgroup rw,cpu\n\
                      42 32 0:39 / /sys/fs/cgroup/unified rw shared:4 - cgroup2 cgroup2 rw\n";
        assert_eq!(mount_point(hybrid), Some("/sys/fs/cgroup/unified"));
        assert_eq!(mount_point(hybrid.lines().next().unwrap()), None);
    }
}
