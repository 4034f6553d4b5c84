//! The mount operations from which the root is built.

use std::{
    collections::BTreeMap,
    ffi::{CString, OsStr},
    fs::{self, File, Permissions},
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
};

use rustix::{
    fs::{
        AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatVfsMountFlags, StatxFlags, mkdirat,
        mknodat, openat2, readlinkat, statvfs, statx, symlinkat,
    },
    io::Errno,
    mount::{
        MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags, mount, move_mount, open_tree,
        unmount,
    },
};

use crate::{
    Access, Context, Result, sys,
    walk::{is_mount_point, walk},
};

/// Where the files that stand in for the host's are kept.
const STAND_INS: &str = "/dev/.keyfence";

const CLONE: OpenTreeFlags = OpenTreeFlags::OPEN_TREE_CLONE
    .union(OpenTreeFlags::OPEN_TREE_CLOEXEC)
    .union(OpenTreeFlags::AT_RECURSIVE);

const BY_DESCRIPTOR: MoveMountFlags =
    MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH.union(MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH);

/// Opens a real path only to name it. A symlink swapped in since it was resolved is an error.
pub fn locate(real: &Path) -> io::Result<File> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    Ok(openat2(CWD, real, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)?.into())
}

/// Shows `source`, and all that is mounted beneath it, at `target` too.
pub fn bind(source: BorrowedFd, target: BorrowedFd, access: Access) -> io::Result<()> {
    let mount = open_tree(source, "", CLONE | OpenTreeFlags::AT_EMPTY_PATH)?;
    if access == Access::Read {
        sys::restrict_mount(mount.as_fd(), libc::MOUNT_ATTR_RDONLY, true)?;
    }
    Ok(move_mount(mount, "", target, "", BY_DESCRIPTOR)?)
}

/// A copy of part of the mount tree, not yet attached anywhere.
pub struct Detached {
    mount: OwnedFd,
    is_folder: bool,
    pub access: Access,
}

impl Detached {
    pub fn of_path(path: &Path, access: Access) -> Result<Self> {
        let located = path.canonicalize().and_then(|real| locate(&real));
        located
            .and_then(|file| Self::of(&file, access))
            .doing(format_args!("mount {}", path.display()))
    }

    /// Makes a folder for temporary files. Builds run what they write there, whatever the host's mount says.
    pub fn of_scratch(path: &Path) -> Result<Self> {
        let make = || {
            fs::create_dir(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o1777))?;
            let scratch = Self::of(&locate(&path.canonicalize()?)?, Access::Write)?;
            sys::allow_execution(scratch.mount.as_fd()).map(|()| scratch)
        };
        make().doing(format_args!("make the scratch folder {}", path.display()))
    }

    pub fn of(located: &File, access: Access) -> io::Result<Self> {
        let mount = open_tree(located, "", CLONE | OpenTreeFlags::AT_EMPTY_PATH)?;
        let kind = located.metadata()?.file_type();
        let mut flags = libc::MOUNT_ATTR_NOSUID;
        // A device works only where it was granted by name.
        if !kind.is_char_device() {
            flags |= libc::MOUNT_ATTR_NODEV;
        }
        // A device stays writable on a read-only mount, while its owner and mode are safe.
        if access == Access::Read || kind.is_char_device() {
            flags |= libc::MOUNT_ATTR_RDONLY;
        }
        sys::restrict_mount(mount.as_fd(), flags, true)?;
        Ok(Self { mount, is_folder: kind.is_dir(), access })
    }

    /// The mounts of a read-only folder as they are, for [`of_copy`](Self::of_copy) in another process.
    pub fn copy(folder: &Path) -> io::Result<OwnedFd> {
        Ok(open_tree(CWD, folder, CLONE)?)
    }

    pub fn of_copy(mount: OwnedFd) -> Self {
        Self { mount, is_folder: true, access: Access::Read }
    }
}

/// The new root, while it is being filled.
pub struct Tree {
    /// The ids of our own mounts. We are root, so we create files nowhere else.
    own: Vec<u64>,
    /// Those that become read-only once they are filled.
    unsealed: Vec<File>,
}

impl Tree {
    /// Swaps the host's root for an empty one.
    pub fn enter() -> Result<Self> {
        let swap = || -> io::Result<Self> {
            // Any folder will do as a foothold, and every host has this one.
            mount("tmpfs", "/proc", "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=0755")?;
            std::env::set_current_dir("/proc")?;
            rustix::process::pivot_root(".", ".")?;
            unmount(".", UnmountFlags::DETACH)?;
            std::env::set_current_dir("/")?;
            let root = locate("/".as_ref())?;
            Ok(Self { own: vec![mount_id(&root)?], unsealed: vec![root] })
        };
        swap().doing("switch to the sandbox's root")
    }

    pub fn mount_tmpfs(&mut self, path: &str, options: &str) -> Result<()> {
        self.mount_new("tmpfs", path.as_ref(), MountFlags::NODEV, options)?;
        self.claim(path.as_ref()).map(drop).doing("identify a mount")
    }

    /// Mounts a folder that was made for this sandbox alone.
    pub fn attach_own(&mut self, detached: Detached, path: &str) -> Result<()> {
        self.attach(detached, path.as_ref())?;
        self.claim(path.as_ref()).map(drop).doing("identify a mount")
    }

    fn claim(&mut self, path: &Path) -> io::Result<File> {
        let mount = locate(path)?;
        self.own.push(mount_id(&mount)?);
        Ok(mount)
    }

    /// Leaves nothing at these real paths, unless the sandbox can write their folder.
    ///
    /// Mounting over a host's file would not last: the kernel drops such a mount when the host renames
    /// another file into its place. So the folder becomes ours, and shows the other entries one by one.
    pub fn vacate(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        let mut by_folder = BTreeMap::<PathBuf, Vec<PathBuf>>::new();
        for path in paths.into_iter().filter(|path| path.symlink_metadata().is_ok()) {
            by_folder.entry(path.parent().unwrap_or(&path).to_owned()).or_default().push(path);
        }
        for (folder, unwanted) in by_folder {
            // It may have gone with an outer one.
            let Ok(located) = locate(&folder) else { continue };
            let vacated = if self.check_own(&folder).is_ok() {
                unwanted.iter().try_for_each(|path| remove_mount(path))
            } else if is_read_only(&folder) {
                self.unfold(&located, &folder, &unwanted)
            } else {
                Ok(())
            };
            vacated.doing(format_args!("make room in {}", folder.display()))?;
        }
        Ok(())
    }

    /// Vacates these real paths, puts empty files there to mount on, and lets nothing more be added to
    /// their folders.
    pub fn blank(&mut self, paths: &[PathBuf]) -> Result<()> {
        let earlier = self.unsealed.len();
        self.vacate(paths.iter().cloned())?;
        for path in paths {
            // A host's folder that lacks the file is left alone.
            let _ = self.make_room(path, false);
        }
        self.unsealed.drain(earlier..).try_for_each(seal).doing("make a folder read-only")
    }

    fn unfold(&mut self, theirs: &File, folder: &Path, unwanted: &[PathBuf]) -> io::Result<()> {
        let entries = fs::read_dir(folder)?;
        let old = theirs.metadata()?;
        let options = format!("mode={:o},uid={},gid={}", old.mode() & 0o777, old.uid(), old.gid());
        let flags = MountFlags::NOSUID | MountFlags::NODEV;
        mount("tmpfs", folder, "tmpfs", flags, &*CString::new(options)?)?;
        let ours = self.claim(folder)?;
        for entry in entries {
            let entry = entry?;
            if !unwanted.contains(&entry.path()) {
                match repeat(theirs, &ours, &entry.file_name(), entry.file_type()?) {
                    // The host has removed it meanwhile.
                    Err(Errno::NOENT) => {}
                    repeated => repeated?,
                }
            }
        }
        self.unsealed.push(ours);
        Ok(())
    }

    /// Keeps the sandbox from putting something else at a real path, by making a mount point of each
    /// folder on the way that it could otherwise rename.
    pub fn anchor(&self, path: &Path) -> Result<()> {
        let folders = Vec::from_iter(path.ancestors().skip(1));
        let is_loose = |folder: &&Path| {
            !is_read_only(folder) && !is_mount_point(folder) && self.check_own(folder).is_err()
        };
        (folders.into_iter().rev().filter(is_loose))
            .try_for_each(|folder| self.attach(Detached::of_path(folder, Access::Write)?, folder))
    }

    /// Makes a file read-only and irreplaceable, where the sandbox could write it.
    pub fn freeze(&self, path: &Path) -> Result<()> {
        if !path.exists() || is_read_only(path) {
            return Ok(());
        }
        self.anchor(path)?;
        self.attach(Detached::of_path(path, Access::Read)?, path)
    }

    pub fn mount_kernel_filesystems(&self) -> Result<()> {
        let terminals = "newinstance,ptmxmode=0666,mode=0600,max=256";
        self.mount_new("devpts", "/dev/pts".as_ref(), MountFlags::NOEXEC, terminals)?;
        // Read-only, so that no process can rewrite another's memory through /proc/PID/mem.
        let flags = MountFlags::RDONLY | MountFlags::NODEV | MountFlags::NOEXEC;
        self.mount_new("proc", "/proc".as_ref(), flags, "hidepid=invisible")
    }

    /// Covers a folder with an empty one.
    pub fn hide(&self, path: &Path) -> Result<()> {
        self.mount_new("tmpfs", path, MountFlags::RDONLY, "mode=0555")
    }

    fn mount_new(&self, kind: &str, path: &Path, flags: MountFlags, options: &str) -> Result<()> {
        let attempt = || -> io::Result<()> {
            self.make_room(path, true)?;
            Ok(mount(kind, path, kind, flags | MountFlags::NOSUID, &*CString::new(options)?)?)
        };
        attempt().doing(format_args!("mount {}", path.display()))
    }

    pub fn attach(&self, detached: Detached, path: &Path) -> Result<()> {
        self.make_room(path, detached.is_folder)
            .and_then(|()| attach(detached.mount.as_fd(), path))
            .doing(format_args!("mount {}", path.display()))
    }

    /// Repeats one of the host's symlinks, unless a mount already shows it.
    pub fn link(&self, path: &Path, target: &Path) -> Result<()> {
        let attempt = || match (path.symlink_metadata(), path.parent()) {
            (Err(_), Some(parent)) => {
                self.make_room(parent, true)?;
                self.check_own(parent)?;
                symlink(target, path)
            }
            _ => Ok(()),
        };
        attempt().doing(format_args!("create the link {}", path.display()))
    }

    /// Shows `source` in place of whatever `path` leads to, and returns where that is. A host folder
    /// that lacks the file is left alone.
    pub fn cover(&self, path: &Path, source: &Path) -> Result<Option<PathBuf>> {
        let Ok(found) = walk(path) else { return Ok(None) };
        if self.make_room(&found.real, false).is_err() {
            return Ok(None);
        }
        self.attach(Detached::of_path(source, Access::Read)?, &found.real)?;
        Ok(Some(found.real))
    }

    pub fn cover_with_text(&self, path: &Path, content: &str) -> Result<Option<PathBuf>> {
        let source = Path::new(STAND_INS).join(path.file_name().unwrap_or_default());
        self.make_room(&source, false)
            .and_then(|()| fs::write(&source, content))
            .doing(format_args!("write the sandbox's {}", path.display()))?;
        self.cover(path, &source)
    }

    /// Makes the root itself read-only, and the folders that stand in for read-only ones.
    pub fn seal(self) -> Result<()> {
        self.unsealed.into_iter().try_for_each(seal).doing("make the root read-only")
    }

    /// Makes sure that there is something at `path` to mount on.
    fn make_room(&self, path: &Path, folder: bool) -> io::Result<()> {
        let (Err(_), Some(parent)) = (path.symlink_metadata(), path.parent()) else {
            return Ok(());
        };
        self.make_room(parent, true)?;
        self.check_own(parent)?;
        if folder { fs::create_dir(path) } else { File::create_new(path).map(drop) }
    }

    fn check_own(&self, folder: &Path) -> io::Result<()> {
        if self.own.contains(&mount_id(&locate(folder)?)?) {
            Ok(())
        } else {
            Err(io::Error::other(format!("{} is a host folder that lacks it", folder.display())))
        }
    }
}

fn attach(mount: BorrowedFd, path: &Path) -> io::Result<()> {
    Ok(move_mount(mount, "", locate(path)?, "", BY_DESCRIPTOR)?)
}

/// Shows an entry of one folder in another. A mount keeps the flags of the one that it is copied from.
fn repeat(from: &File, to: &File, name: &OsStr, kind: fs::FileType) -> rustix::io::Result<()> {
    if kind.is_symlink() {
        return symlinkat(readlinkat(from, name, Vec::new())?, to, name);
    }
    let mount = open_tree(from, name, CLONE | OpenTreeFlags::AT_SYMLINK_NOFOLLOW)?;
    match kind.is_dir() {
        true => mkdirat(to, name, Mode::empty())?,
        false => mknodat(to, name, FileType::RegularFile, Mode::empty(), 0)?,
    }
    move_mount(mount, "", to, name, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)
}

fn seal(mount: File) -> io::Result<()> {
    sys::restrict_mount(mount.as_fd(), libc::MOUNT_ATTR_RDONLY, false)
}

fn remove_mount(path: &Path) -> io::Result<()> {
    if is_mount_point(path) {
        unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW)?;
    }
    if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) }
}

fn is_read_only(path: &Path) -> bool {
    statvfs(path).is_ok_and(|found| found.f_flag.contains(StatVfsMountFlags::RDONLY))
}

fn mount_id(file: &File) -> io::Result<u64> {
    Ok(statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID)?.stx_mnt_id)
}
