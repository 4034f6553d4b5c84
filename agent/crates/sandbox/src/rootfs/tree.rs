//! The mount operations from which the root is built.

use std::{
    ffi::CString,
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::fs::{FileTypeExt, MetadataExt, symlink},
    },
    path::{Path, PathBuf},
};

use rustix::{
    fs::{CWD, Mode, OFlags, ResolveFlags, openat2},
    mount::{
        MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags, mount, move_mount, open_tree,
        unmount,
    },
};

use crate::{Access, Context, Result, sys, walk::walk};

/// Where the files that stand in for the host's are kept.
const STAND_INS: &str = "/dev/.keyfence";

/// Opens a real path only to name it. A symlink swapped in since it was resolved is an error.
pub fn locate(real: &Path) -> io::Result<File> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    Ok(openat2(CWD, real, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)?.into())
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

    pub fn of(located: &File, access: Access) -> io::Result<Self> {
        let how = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC
            | OpenTreeFlags::AT_RECURSIVE
            | OpenTreeFlags::AT_EMPTY_PATH;
        let mount = open_tree(located, "", how)?;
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
}

/// The new root, while it is being filled.
pub struct Tree {
    /// The devices of our own filesystems. We are root, so we create files nowhere else.
    own: Vec<u64>,
}

impl Tree {
    /// Swaps the host's root for an empty one.
    pub fn enter() -> Result<Self> {
        let swap = || -> io::Result<u64> {
            // Any folder will do as a foothold, and every host has this one.
            mount("tmpfs", "/proc", "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=0755")?;
            std::env::set_current_dir("/proc")?;
            rustix::process::pivot_root(".", ".")?;
            unmount(".", UnmountFlags::DETACH)?;
            std::env::set_current_dir("/")?;
            Ok(fs::metadata("/")?.dev())
        };
        Ok(Self { own: vec![swap().doing("switch to the sandbox's root")?] })
    }

    pub fn mount_tmpfs(&mut self, path: &str, options: &str) -> Result<()> {
        self.mount_new("tmpfs", path.as_ref(), MountFlags::NODEV, options)?;
        self.own.push(fs::metadata(path).doing("identify a mount")?.dev());
        Ok(())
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

    /// Makes the root itself read-only.
    pub fn seal(self) -> Result<()> {
        locate("/".as_ref())
            .and_then(|root| sys::restrict_mount(root.as_fd(), libc::MOUNT_ATTR_RDONLY, false))
            .doing("make the root read-only")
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
        if self.own.contains(&locate(folder)?.metadata()?.dev()) {
            Ok(())
        } else {
            Err(io::Error::other(format!("{} is a host folder that lacks it", folder.display())))
        }
    }
}

fn attach(mount: BorrowedFd, path: &Path) -> io::Result<()> {
    let by_descriptor =
        MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(move_mount(mount, "", locate(path)?, "", by_descriptor)?)
}
