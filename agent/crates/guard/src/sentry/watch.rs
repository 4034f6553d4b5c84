//! Follows what the host does to the project's secrets while the sandbox runs.
//!
//! Covering a file anew takes a moment. Meanwhile the kernel holds each of the sandbox's attempts to open
//! a file until we have answered. In a folder that has no secrets, we are asked only once.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::ffi::OsStrExt,
    },
    path::{Path, PathBuf},
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::fanotify::{Fanotify, FanotifyEvent, FanotifyResponse, MarkFlags, MaskFlags, Response},
};

use super::{
    Shared,
    covers::{Covers, Identity, identity},
};
use crate::{
    files::{entries, kind},
    known::{Known, Suspicion},
};

/// The kernel drops a mount just before it completes the rename, so a missing file is looked for at once,
/// and then ever less often. These are the first and the longest pause.
const SEARCH_MILLISECONDS: (u16, u16) = (0, 250);
const MOST_OWN_FILES: usize = 100_000;
const OPENS: MaskFlags = MaskFlags::FAN_OPEN_PERM.union(MaskFlags::FAN_EVENT_ON_CHILD);
const WRITES: MaskFlags = MaskFlags::FAN_MODIFY.union(MaskFlags::FAN_EVENT_ON_CHILD);

pub struct Watch<'a> {
    shared: &'a Shared,
    known: &'a Known,
    covers: Covers<'a>,
    events: Fanotify,
    mounts: File,
    /// The folders in which we are asked about each file.
    strict: HashSet<PathBuf>,
    /// The files there that hold only what the sandbox wrote.
    own: HashSet<Identity>,
}

impl<'a> Watch<'a> {
    pub fn new(
        shared: &'a Shared,
        known: &'a Known,
        covers: Covers<'a>,
        events: Fanotify,
    ) -> io::Result<Self> {
        let (guard, mounts) = (&shared.guard, File::open("/proc/self/mountinfo")?);
        let with_secrets = guard.secrets.iter().filter_map(|secret| secret.parent());
        let strict = HashSet::from_iter(with_secrets.chain([&*guard.project]).map(Path::to_owned));
        let watch = Self { shared, known, covers, events, mounts, strict, own: HashSet::new() };
        for folder in watch.strict.iter().chain(&guard.watched) {
            watch.mark(folder, MarkFlags::FAN_MARK_ADD, WRITES);
        }
        Ok(watch)
    }

    pub fn run(mut self) -> io::Result<()> {
        let (mut pause, longest) = SEARCH_MILLISECONDS;
        self.covers.renew()?;
        loop {
            let mut sources = [
                PollFd::new(self.mounts.as_fd(), PollFlags::POLLPRI),
                PollFd::new(self.events.as_fd(), PollFlags::POLLIN),
            ];
            let _ = poll(&mut sources, PollTimeout::from(self.covers.has_gaps().then_some(pause)));
            let have_changed = sources[0].any() == Some(true);
            if have_changed || self.covers.has_gaps() {
                pause = if have_changed {
                    SEARCH_MILLISECONDS.0
                } else {
                    longest.min(pause + pause / 2 + 1)
                };
                self.covers.renew()?;
            }
            // Where an event cannot be read, the kernel has said no for us.
            for event in self.events.read_events().unwrap_or_default() {
                self.handle(&event)?;
            }
        }
    }

    fn handle(&mut self, event: &FanotifyEvent) -> io::Result<()> {
        let Some(fd) = event.fd() else { return Ok(()) };
        let (file, path) = (File::from(fd.try_clone_to_owned()?), path_of(fd));
        if !event.mask().contains(MaskFlags::FAN_OPEN_PERM) {
            // A process outside the sandbox has no id in here.
            return if event.pid() == 0 { self.host_wrote(&path, &file) } else { Ok(()) };
        }
        let answer =
            if self.may_open(&path, &file)? { Response::FAN_ALLOW } else { Response::FAN_DENY };
        // Whoever asked may have been killed since.
        let _ = self.events.write_response(FanotifyResponse::new(fd, answer));
        Ok(())
    }

    fn host_wrote(&mut self, path: &Path, file: &File) -> io::Result<()> {
        let Ok(written) = identity(file) else { return Ok(()) };
        self.own.remove(&written);
        let is_secret = self.covers.hides(path)
            || match self.suspicion(path) {
                Suspicion::None => false,
                Suspicion::Certain => true,
                _ => self.known.confirms(self.shared.relative(path), file),
            };
        if is_secret { self.hide(path) } else { Ok(()) }
    }

    fn may_open(&mut self, path: &Path, file: &File) -> io::Result<bool> {
        let (Ok(opened), Ok(found)) = (identity(file), file.metadata()) else { return Ok(false) };
        if self.covers.hides(path) {
            return self.hide(path).map(|()| false);
        }
        if self.covers.is_secret(opened) {
            return Ok(false);
        }
        let folder = path.parent().unwrap_or(path);
        if !self.strict.contains(folder) {
            self.look_into(folder)?;
        }
        if !self.strict.contains(folder) {
            self.mark(folder, MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_IGNORE_SURV, OPENS);
            return Ok(true);
        }
        // The sandbox is creating it, or may read it under this name. Under another it learns no more.
        if found.len() == 0 || !self.is_likely_secret(path, || file.try_clone()) {
            if self.own.len() == MOST_OWN_FILES {
                self.own.clear();
            }
            self.own.insert(opened);
        }
        if self.own.contains(&opened) { Ok(true) } else { self.hide(path).map(|()| false) }
    }

    /// The sandbox is opening its first file in a folder, which may be newer than the launch.
    fn look_into(&mut self, folder: &Path) -> io::Result<()> {
        let within = folder.strip_prefix(&self.shared.guard.project);
        if !within.is_ok_and(|within| !within.iter().any(|name| self.known.is_package_folder(name)))
        {
            return Ok(());
        }
        self.mark(folder, MarkFlags::FAN_MARK_ADD, WRITES);
        let view = &self.shared.view;
        for (name, _) in view.folder(folder).and_then(|folder| entries(&folder)).unwrap_or_default()
        {
            let path = folder.join(name);
            let is_filled =
                || view.stat(&path).is_ok_and(|stat| kind(&stat).is_file() && stat.st_size > 0);
            if self.is_likely_secret(&path, || view.regular(&path)) && is_filled() {
                self.hide(&path)?;
            }
        }
        Ok(())
    }

    /// Reads a file only if its name makes that worth it.
    fn is_likely_secret(&self, path: &Path, open: impl FnOnce() -> io::Result<File>) -> bool {
        match self.suspicion(path) {
            Suspicion::Certain => true,
            Suspicion::Strong => {
                open().is_ok_and(|file| self.known.confirms(self.shared.relative(path), &file))
            }
            Suspicion::Slight | Suspicion::None => false,
        }
    }

    fn suspicion(&self, path: &Path) -> Suspicion {
        let guard = &self.shared.guard;
        match path.strip_prefix(&guard.project) {
            Ok(relative) if !guard.public.iter().any(|public| public == path) => {
                self.known.suspicion(relative, false)
            }
            _ => Suspicion::None,
        }
    }

    fn hide(&mut self, path: &Path) -> io::Result<()> {
        let folder = path.parent().unwrap_or(path);
        if self.strict.insert(folder.to_owned()) {
            self.mark(folder, MarkFlags::FAN_MARK_REMOVE | MarkFlags::FAN_MARK_IGNORE, OPENS);
        }
        self.covers.hide(path)
    }

    /// A folder may have gone, or be one that the sandbox does not see.
    fn mark(&self, folder: &Path, flags: MarkFlags, mask: MaskFlags) {
        if let Ok(folder) = self.shared.view.locate(folder) {
            let _ = self.events.mark(flags, mask, folder, Some("."));
        }
    }
}

/// The path by which a file was opened. While the host renames another over it, it still has that one.
fn path_of(file: BorrowedFd) -> PathBuf {
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap_or_default();
    let former = path.as_os_str().as_bytes().strip_suffix(b" (deleted)");
    former.map_or_else(|| path.clone(), |former| OsStr::from_bytes(former).into())
}
