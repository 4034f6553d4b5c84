//! Tells which files the sandbox could have tampered with, and what they hold.

use std::{
    cell::LazyCell,
    fs::{self, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use nix::{
    errno::Errno,
    sys::{
        statfs::{PROC_SUPER_MAGIC, statfs},
        statvfs::FsFlags,
    },
    unistd::{AccessFlags, Uid, access},
};

use crate::{
    Access, Container,
    confine::landlock,
    pattern::{executables, names_nearby, open_regular, shebang},
    protocol::{Examined, Pin},
    walk::{Step, is_mount_point, is_on_root_mount, walk},
};

/// The files as the sandbox sees them.
#[derive(Default)]
pub struct Files {
    /// In a container, whose mounts are not ours to make read-only: all that Landlock lets it write.
    writable: Option<Vec<PathBuf>>,
    readable: Vec<PathBuf>,
    first_start: Option<SystemTime>,
}

impl Files {
    pub fn of_container(Container { writable, readable, first_start, .. }: Container) -> Self {
        let real = |path: PathBuf| walk(&path).map_or(path, |found| found.real);
        let writable = writable.map(|paths| paths.into_iter().map(real).collect());
        Self { writable, readable, first_start }
    }

    /// Takes on a container's own Landlock rules, before touching a file on anyone's behalf.
    pub fn confine(&self) -> crate::Result<()> {
        let Some(writable) = &self.writable else { return Ok(()) };
        let rules = [(&self.readable, Access::Read), (writable, Access::Write)].into_iter();
        let rules: Vec<_> = rules
            .flat_map(|(paths, access)| paths.iter().map(move |path| (path.clone(), access)))
            .collect();
        landlock::restrict(&rules, None, false).map(drop)
    }

    /// Examines an absolute path. One that no longer exists is judged by the folders on its way, since
    /// a program goes on running after an upgrade has removed its file.
    pub fn examine(&self, path: &str) -> Option<Examined> {
        let found = walk(path.as_ref()).ok()?;
        let exposed: Vec<&Step> = found.steps.iter().filter(|step| self.is_exposed(step)).collect();
        let could_be_created = found
            .missing
            .as_deref()
            .and_then(Path::parent)
            .is_some_and(|folder| self.is_writable(folder));
        let planted = found.steps.iter().any(|step| self.is_planted(step));
        let is_open = could_be_created || self.is_writable(&found.real);
        Some(Examined {
            fixed: exposed.is_empty() && !is_open && !planted,
            planted,
            disturbed: exposed.iter().map(|step| change_time(&step.metadata)).max(),
            shebang: shebang(&found.real),
            exists: found.missing.is_none(),
            real: found.real.into_os_string().into_string().ok()?,
        })
    }

    /// Whether the sandbox could put something else at this step, or change the file there.
    fn is_exposed(&self, step: &Step) -> bool {
        let Some(parent) = step.path.parent() else { return false };
        // A mount point cannot be renamed or removed, whoever may write to its folder.
        let replaceable =
            self.is_writable(parent) && !is_mount_point(&step.path) && !is_stuck(step, parent);
        replaceable
            || step.metadata.is_file() && (self.is_writable(&step.path) || self.is_aliased(step))
    }

    /// Whether this step, in a container, has changed since the image or lies in a writable volume.
    /// Both outlast a run. A volume that is read-only here may be writable in another container.
    fn is_planted(&self, step: &Step) -> bool {
        self.first_start.is_some_and(|start| {
            !step.metadata.is_dir() && change_time(&step.metadata) > start
                || !is_on_root_mount(&step.path) && self.is_exposed(step)
        })
    }

    /// Whether another name for the same file may lie in a writable folder. Installers often link a
    /// program within its own package, so the names there are counted.
    fn is_aliased(&self, Step { path, metadata, .. }: &Step) -> bool {
        let safe_names = || {
            let names = names_nearby(path, metadata).into_iter();
            names.filter(|name| !self.is_writable(name)).count() as u64
        };
        metadata.nlink() > 1
            && self.writable.is_none()
            && may_write(path, metadata)
            && safe_names() != metadata.nlink()
    }

    /// The real paths of the executables that match, and that lie where the sandbox cannot write.
    pub fn find(&self, pattern: &str) -> Vec<String> {
        let real = |path: PathBuf| Some(walk(&path).ok()?.real);
        let found = executables(pattern, &|_| true).into_iter().filter_map(real);
        let found = found.filter(|real| !self.is_writable(real));
        found.filter_map(|real| real.into_os_string().into_string().ok()).collect()
    }

    /// Errs on the side of yes.
    fn is_writable(&self, path: &Path) -> bool {
        if self.writable.as_ref().is_some_and(|roots| {
            !path.starts_with("/proc") && !roots.iter().any(|root| path.starts_with(root))
        }) {
            return false;
        }
        match (statfs(path), fs::metadata(path)) {
            (Err(Errno::ENOENT), _) => false,
            // What its links lead to is up to each process.
            (Ok(filesystem), _) if filesystem.filesystem_type() == PROC_SUPER_MAGIC => true,
            (Ok(filesystem), _) if filesystem.flags().contains(FsFlags::ST_RDONLY) => false,
            // A container's root may hold capabilities that we, standing beside it, have given up.
            (Ok(_), Ok(metadata)) => Uid::effective().is_root() || may_write(path, &metadata),
            _ => true,
        }
    }

    /// Records the content of each matching executable that the sandbox could change.
    pub fn pin(&self, patterns: &[String]) -> Vec<Pin> {
        // Listing the system's read-only trees would be wasted. A user's may hold a file with a second
        // name, and so may anything that is mounted beneath.
        let mounts = LazyCell::new(|| fs::read_to_string("/proc/self/mounts").ok());
        let enter = |folder: &Path| {
            let is_beneath = |line: &str| {
                let mount = line.split(' ').nth(1).map(Path::new);
                mount.is_some_and(|mount| mount != folder && mount.starts_with(folder))
            };
            let read_only =
                statfs(folder).is_ok_and(|found| found.flags().contains(FsFlags::ST_RDONLY));
            !read_only
                || self.writable.is_none() && folder.metadata().is_ok_and(|found| found.uid() != 0)
                || mounts.as_deref().is_some_and(|mounts| mounts.lines().any(is_beneath))
        };
        let matches = patterns.iter().flat_map(|pattern| executables(pattern, &enter));
        matches
            .filter_map(|path| self.examine(path.to_str()?))
            .filter(|examined| !examined.fixed && !examined.planted)
            .filter_map(|examined| digest(examined.real).ok())
            .collect()
    }
}

/// An owner can always give itself the right.
fn may_write(path: &Path, metadata: &Metadata) -> bool {
    metadata.uid() == Uid::effective().as_raw()
        || access(path, AccessFlags::W_OK) != Err(Errno::EACCES)
}

/// Whether a sticky folder, such as `/tmp`, keeps the sandbox's hands off another user's entry.
fn is_stuck(step: &Step, parent: &Path) -> bool {
    let us = Uid::effective();
    let guards =
        |folder: Metadata| folder.mode() & libc::S_ISVTX != 0 && folder.uid() != us.as_raw();
    !us.is_root() && step.metadata.uid() != us.as_raw() && fs::metadata(parent).is_ok_and(guards)
}

fn change_time(metadata: &Metadata) -> SystemTime {
    SystemTime::UNIX_EPOCH
        + Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32)
}

fn digest(path: String) -> io::Result<Pin> {
    let mut file = open_regular(path.as_ref())?;
    let mut hasher = boring::sha::Sha256::new();
    let mut buffer = vec![0; 1 << 16];
    while let Some(chunk @ [_, ..]) = file.read(&mut buffer).map(|read| buffer.get(..read))? {
        hasher.update(chunk);
    }
    // Taken last, so that a change made while we read shows.
    let metadata = file.metadata()?;
    Ok(Pin {
        path,
        digest: STANDARD.encode(hasher.finish()),
        inode: metadata.ino(),
        changed: (metadata.ctime(), metadata.ctime_nsec() as u32),
    })
}
