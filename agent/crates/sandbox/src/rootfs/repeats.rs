//! Shows the entries of a host's folder, one by one, in a folder of ours.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    io,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use rustix::{
    fs::{FileType, Mode, mkdirat, mknodat, readlinkat, symlinkat},
    io::Errno,
    mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree},
};

use crate::{Context, Error, Result, sys};

const PATIENCE: Duration = Duration::from_secs(30);
const CLONE: OpenTreeFlags = OpenTreeFlags::OPEN_TREE_CLONE
    .union(OpenTreeFlags::OPEN_TREE_CLOEXEC)
    .union(OpenTreeFlags::AT_RECURSIVE)
    .union(OpenTreeFlags::AT_SYMLINK_NOFOLLOW);

pub struct Repeats {
    pub folder: PathBuf,
    pub theirs: File,
    pub ours: File,
    pub entries: Vec<(OsString, fs::FileType)>,
}

impl Repeats {
    /// `/etc` and its certificates take milliseconds each, so the first gets a thread. That has ended when
    /// this returns: our rights, Landlock and seccomp are changed for one thread only.
    pub fn make_all(all: &[Self]) -> Result<()> {
        let make = |each: &Self| each.make().doing(format_args!("fill {}", each.folder.display()));
        let [first, others @ ..] = all else { return Ok(()) };
        thread::scope(|scope| {
            let helper = thread::Builder::new().spawn_scoped(scope, || make(first));
            let made = others.iter().try_for_each(make);
            let joined = helper.doing("start a thread")?.join();
            joined.unwrap_or_else(|_| Err(Error::new("a thread has panicked"))).and(made)
        })?;
        // A thread that has been joined takes the kernel a moment more.
        let started = Instant::now();
        while sys::check_one_thread().is_err() && started.elapsed() < PATIENCE {
            thread::sleep(Duration::from_micros(20));
        }
        sys::check_one_thread().doing("see a thread end")
    }

    pub fn make(&self) -> io::Result<()> {
        self.entries.iter().try_for_each(|(name, kind)| match self.repeat(name, *kind) {
            // The host has removed it meanwhile.
            Err(Errno::NOENT) => Ok(()),
            repeated => Ok(repeated?),
        })
    }

    /// A mount keeps the flags of the one that it is copied from.
    fn repeat(&self, name: &OsStr, kind: fs::FileType) -> rustix::io::Result<()> {
        let Self { theirs, ours, .. } = self;
        if kind.is_symlink() {
            return symlinkat(readlinkat(theirs, name, Vec::new())?, ours, name);
        }
        let mount = open_tree(theirs, name, CLONE)?;
        match kind.is_dir() {
            true => mkdirat(ours, name, Mode::empty())?,
            false => mknodat(ours, name, FileType::RegularFile, Mode::empty(), 0)?,
        }
        move_mount(mount, "", ours, name, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)
    }
}
