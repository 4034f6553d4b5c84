//! Mounts a stand-in over each secret, and keeps the way to it from being renamed.

use std::{
    collections::{BTreeMap, HashSet},
    fs::File,
    io,
    os::{
        fd::AsFd,
        unix::fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
    time::SystemTime,
};

use keyfence_sandbox::{Access, Placeholders, init::guard::Mounter};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, Stat, StatVfsMountFlags, StatxAttributes, StatxFlags, fstat,
    fstatvfs, mkdirat, statx,
};

use super::Shared;
use crate::{
    dotenv,
    files::{Files, Stamp, if_there, kind},
    known::{Disguise, Known},
    mcp,
};

const DOTENV_BYTES: u64 = 1 << 20;
const PASSING: [i32; 4] = [libc::ENOENT, libc::ENOTDIR, libc::ELOOP, libc::EACCES];

/// A file, whatever it is called. Its birth tells it from a later one with the same number.
pub type Identity = (u64, u64, Option<SystemTime>);

pub fn identity(file: &File) -> io::Result<Identity> {
    file.metadata().map(|found| (found.dev(), found.ino(), found.created().ok()))
}

fn is_read_only(file: &File) -> io::Result<bool> {
    Ok(fstatvfs(file)?.f_flag.contains(StatVfsMountFlags::RDONLY))
}

pub struct Covers<'a> {
    shared: &'a Shared,
    known: &'a Known,
    placeholders: &'a Placeholders,
    mounter: &'a Mounter,
    /// As the sandbox sees it.
    inside: Files,
    workshop: Files,
    made: usize,
    /// With no cover while the secret is missing.
    covers: BTreeMap<PathBuf, Option<Cover>>,
    /// All that has been covered.
    secrets: HashSet<Identity>,
    frozen: Vec<PathBuf>,
    has_thawed: bool,
}

struct Cover {
    stand_in: File,
    /// Of the secret, when the stand-in was written.
    stamp: Stamp,
}

impl<'a> Covers<'a> {
    pub fn new(
        shared: &'a Shared,
        known: &'a Known,
        placeholders: &'a Placeholders,
        workshop: File,
        mounter: &'a Mounter,
    ) -> io::Result<Self> {
        let (inside, workshop) = (Files::ours()?, Files::new(workshop));
        let (made, covers, secrets, frozen, has_thawed) = Default::default();
        Ok(Self {
            shared,
            known,
            placeholders,
            mounter,
            inside,
            workshop,
            made,
            covers,
            secrets,
            frozen,
            has_thawed,
        })
    }

    pub fn hides(&self, path: &Path) -> bool {
        self.covers.contains_key(path)
    }

    pub fn is_secret(&self, file: Identity) -> bool {
        self.secrets.contains(&file)
    }

    /// Whether a file is missing. Nothing may tell us when it comes back.
    pub fn has_gaps(&self) -> bool {
        self.has_thawed || self.covers.values().any(Option::is_none)
    }

    /// Covers a secret, or covers it anew after the host has changed it.
    pub fn hide(&mut self, path: &Path) -> io::Result<()> {
        let old = self.covers.remove(path).flatten();
        let cover = match self.pin_way_to(path).and_then(|()| self.cover(path, old)) {
            // The host is replacing it, or the sandbox has closed a folder on the way.
            Err(error) if error.raw_os_error().is_some_and(|code| PASSING.contains(&code)) => None,
            cover => cover?,
        };
        // An editor's temporary file is forgotten once it has gone.
        if cover.is_some() || self.shared.guard.secrets.iter().any(|secret| secret == path) {
            self.covers.insert(path.to_owned(), cover);
            self.shared.hidden.lock().insert(path.to_owned());
        } else {
            self.shared.hidden.lock().remove(path);
        }
        Ok(())
    }

    /// Whether the sandbox has a path at all. If a folder on the way is closed, that folder is covered,
    /// since its owner could open it up.
    pub fn can_reach(&mut self, path: &Path) -> io::Result<bool> {
        let view = &self.shared.view;
        match view.stat(path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let closed = path.ancestors().find(|folder| view.stat(folder).is_ok());
                closed.map_or(Err(error), |folder| self.hide(folder)).map(|()| false)
            }
            found => if_there(found).map(|found| found.is_some()),
        }
    }

    /// The kernel drops a mount when the host renames another file into its place.
    pub fn renew(&mut self) -> io::Result<()> {
        self.has_thawed =
            self.frozen.iter().filter(|path| self.refreeze(path).is_err()).count() > 0;
        Vec::from_iter(self.covers.keys().cloned()).iter().try_for_each(|path| self.hide(path))
    }

    fn cover(&mut self, path: &Path, old: Option<Cover>) -> io::Result<Option<Cover>> {
        let (real, shown) = (self.shared.view.locate(path)?, self.inside.locate(path)?);
        let stat = fstat(&real)?;
        if ![FileType::RegularFile, FileType::Directory].contains(&kind(&stat)) {
            return Ok(None);
        }
        self.secrets.extend(Some(identity(&real)?).filter(|(.., birth)| birth.is_some()));
        let (stamp, shown_now) = (Stamp::of(&stat), identity(&shown)?);
        let intact = old.filter(|old| identity(&old.stand_in).is_ok_and(|ours| ours == shown_now));
        let stand_in = match intact {
            Some(cover) if cover.stamp == stamp => return Ok(Some(cover)),
            Some(Cover { stand_in, .. }) => self.fill(path, &stat, stand_in)?,
            None => {
                let blank = self.make_stand_in(path, &stat)?;
                let stand_in = self.fill(path, &stat, blank)?;
                self.mounter.bind(stand_in.as_fd(), shown.as_fd(), Access::Read)?;
                stand_in
            }
        };
        Ok(Some(Cover { stand_in, stamp }))
    }

    fn make_stand_in(&mut self, path: &Path, real: &Stat) -> io::Result<File> {
        self.made += 1;
        let name = PathBuf::from(format!("/{}", self.made));
        if kind(real) == FileType::Directory {
            self.workshop
                .within(&name, |folder, name| mkdirat(folder, name, Mode::RUSR | Mode::XUSR))?;
            return self.workshop.locate(&name);
        }
        let is_readable = self.known.disguise(self.shared.relative(path)) != Disguise::Unreadable;
        let mode = if is_readable { 0o400 } else { 0 };
        self.workshop.open(&name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, mode)
    }

    fn fill(&self, path: &Path, real: &Stat, stand_in: File) -> io::Result<File> {
        let disguise = self.known.disguise(self.shared.relative(path));
        let keeps_some = matches!(disguise, Disguise::Dotenv | Disguise::Trimmed | Disguise::Mcp);
        if keeps_some && kind(real).is_file() {
            let bytes = self.shared.view.read(path, DOTENV_BYTES).unwrap_or_default();
            let (text, plain) = (dotenv::decode(&bytes), &self.known.plain);
            let shown = match disguise {
                Disguise::Dotenv => plain.redact(&text, self.placeholders),
                Disguise::Mcp => {
                    mcp::redact(plain, &text, self.placeholders).unwrap_or(text.clone())
                }
                _ => plain.trim(&text),
            };
            stand_in.write_all_at(shown.as_bytes(), 0)?;
            stand_in.set_len(shown.len() as u64)?;
        }
        Ok(stand_in)
    }

    /// Keeps a file or a link as it is.
    pub fn freeze(&mut self, path: &Path) -> io::Result<()> {
        self.frozen.push(path.to_owned());
        self.refreeze(path)
    }

    fn refreeze(&self, path: &Path) -> io::Result<()> {
        let file = self.inside.locate(path)?;
        if file.metadata()?.is_symlink() {
            return self.pin(path);
        }
        self.pin_way_to(path)?;
        if is_read_only(&file)? {
            Ok(())
        } else {
            self.mounter.bind(file.as_fd(), file.as_fd(), Access::Read)
        }
    }

    pub fn pin_way_to(&self, path: &Path) -> io::Result<()> {
        path.parent().map_or(Ok(()), |folder| self.pin(folder))
    }

    /// Keeps a path and the folders around it from being renamed or removed.
    ///
    /// The kernel refuses both for whatever has a mount on it anywhere in the namespace. These mounts are
    /// in our own view, so the sandbox meets no boundary that would stop it from moving files across.
    fn pin(&self, path: &Path) -> io::Result<()> {
        for step in Vec::from_iter(path.ancestors()).into_iter().rev() {
            let found = self.shared.view.locate(step)?;
            let status = statx(&found, "", AtFlags::EMPTY_PATH, StatxFlags::empty())?;
            let is_fixed = status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
                || is_read_only(&found)?;
            if !is_fixed {
                self.mounter.bind(found.as_fd(), found.as_fd(), Access::Write)?;
            }
        }
        Ok(())
    }
}
