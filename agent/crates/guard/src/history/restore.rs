//! Makes a project's files as a snapshot has them.

use std::{
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use rustix::fs::{AtFlags, FileType, Gid, Mode, Uid, chownat, mkdirat, symlinkat};

use super::store::Store;
use crate::{
    files::{at, if_there},
    snapshot::{Difference, Digest, Item, Part, Snapshot},
    survey::Surveyor,
};

pub struct Restorer<'a> {
    pub surveyor: &'a Surveyor,
    pub store: &'a Store,
    /// Nothing is written elsewhere, whatever a snapshot says.
    pub roots: Vec<PathBuf>,
}

/// What must change to get from `now` back to `then`.
///
/// New objects stay, unless their repository goes. So do new packs where others may need them: git would
/// believe one over the older packs, whatever it holds.
pub fn steps<'a>(
    then: &'a Snapshot,
    now: &'a Snapshot,
    has_other_users: bool,
) -> Vec<Difference<'a>> {
    let mut steps = then.differences(now);
    let was_repository =
        |path: &Path| then.checkouts.iter().any(|[.., common]| path.starts_with(common));
    let is_unsaved = |item: &Item| item.part == Part::Object && item.content.is_none();
    let keeps_packs = has_other_users
        || steps.iter().any(|step| step.old.into_iter().chain(step.new).any(is_unsaved));
    steps.retain(|step| {
        let is_pack = step.path.parent().is_some_and(|folder| folder.ends_with("objects/pack"));
        step.part() != Part::Object
            || step.old.is_some()
            || !was_repository(&step.path)
            || is_pack && !keeps_packs
    });
    // No ref may name an object that is not there yet.
    steps.sort_by_key(|step| step.part() != Part::Object);
    steps
}

impl Restorer<'_> {
    /// Does all that it can, and returns what it could not.
    pub fn restore(&self, then: &Snapshot, now: &Snapshot, steps: &[Difference]) -> Vec<io::Error> {
        let mut outcomes = Vec::new();
        let mut attempt = |path: &Path, work: &dyn Fn() -> io::Result<()>| {
            outcomes.push(self.check(path).and_then(|()| work()).map_err(at(path)));
        };
        let (surveyor, files) = (self.surveyor, &self.surveyor.files);
        let closed =
            Vec::from_iter(now.folders.iter().filter(|(_, folder)| folder.mode & 0o700 != 0o700));
        for (path, _) in &closed {
            let _ = surveyor.files.unlock(path.as_ref(), 0o700);
        }
        for step in steps.iter().filter(|step| step.old.is_none()) {
            attempt(&step.path, &|| self.remove(&step.path));
        }
        for (path, folder) in now.folders.iter().rev() {
            // One that holds ignored files stays.
            if !folder.is_ignored
                && !then.folders.contains_key(path)
                && self.check(path.as_ref()).is_ok()
            {
                let _ = files.remove_folder(path.as_ref());
            }
        }
        let gone = then
            .folders
            .iter()
            .filter(|(path, folder)| !folder.is_ignored && !now.folders.contains_key(*path));
        for (path, _) in gone {
            attempt(path.as_ref(), &|| self.make_folder(path.as_ref()));
        }
        for (step, old) in steps.iter().filter_map(|step| Some((step, step.old?))) {
            attempt(&step.path, &|| self.write(&step.path, old));
        }
        for (path, folder) in then.folders.iter().rev() {
            if files.stat(path.as_ref()).is_ok_and(|stat| stat.st_mode != folder.mode) {
                attempt(path.as_ref(), &|| surveyor.files.set_mode(path.as_ref(), folder.mode));
            }
        }
        outcomes.into_iter().filter_map(Result::err).collect()
    }

    fn check(&self, path: &Path) -> io::Result<()> {
        let is_plain = !path.iter().any(|name| name == "..");
        let is_within = is_plain && self.roots.iter().any(|root| path.starts_with(root));
        is_within.then_some(()).ok_or_else(|| io::Error::other("it is no part of this project now"))
    }

    /// Even from a folder that has been made read-only.
    pub fn remove(&self, path: &Path) -> io::Result<()> {
        self.check(path)?;
        self.unlocked(path, || if_there(self.surveyor.files.remove(path)).map(drop))
    }

    /// Moves a file that the store could not take out of the way, and returns where to.
    pub fn move_aside(&self, path: &Path) -> io::Result<PathBuf> {
        let files = &self.surveyor.files;
        let mut names =
            (1..).map(|number| path.with_added_extension(format!("set-aside-{number}")));
        let free = names.find(|name| files.stat(name).is_err()).unwrap_or_default();
        self.check(path)
            .and_then(|()| self.unlocked(path, || files.rename(path, &free)))
            .map(|()| free)
    }

    pub fn write(&self, path: &Path, item: &Item) -> io::Result<()> {
        self.check(path)?;
        let (files, store) = (&self.surveyor.files, self.store);
        let digest = item.content.ok_or_else(|| io::Error::other("it was too large to save"))?;
        path.parent().map(|folder| self.make_folder(folder)).transpose()?;
        if item.is_link() {
            let target =
                store.read(digest).ok_or_else(|| io::Error::other("its saved copy is damaged"))?;
            self.remove(path)?;
            let target = std::ffi::OsStr::from_bytes(&target);
            self.unlocked(path, || {
                files.within(path, |folder, name| symlinkat(target, folder, name))
            })?;
        } else {
            let fill = |file: &mut _| store.write_to(digest, item.part == Part::Object, file);
            self.unlocked(path, || files.replace_with(path, item.mode, fill))?;
        }
        self.give_away(path)
    }

    pub fn write_new(&self, path: &Path, content: Digest) -> io::Result<()> {
        let (name, stamp) = Default::default();
        self.write(
            path,
            &Item { name, mode: 0o644, stamp, part: Part::Git, content: Some(content) },
        )
    }

    fn unlocked(&self, path: &Path, work: impl Fn() -> io::Result<()>) -> io::Result<()> {
        match (work(), path.parent()) {
            (Err(error), Some(folder)) if error.kind() == io::ErrorKind::PermissionDenied => {
                let mode = self.surveyor.files.unlock(folder, 0o700).map_err(|_| error)?;
                work().and(self.surveyor.files.set_mode(folder, mode))
            }
            (outcome, _) => outcome,
        }
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        let files = &self.surveyor.files;
        if files.is(path, FileType::Directory) {
            return Ok(());
        }
        self.check(path)?;
        path.parent().map(|folder| self.make_folder(folder)).transpose()?;
        files.within(path, |folder, name| mkdirat(folder, name, Mode::from_raw_mode(0o755)))?;
        self.give_away(path)
    }

    /// What root makes in a user's folder is that user's.
    fn give_away(&self, path: &Path) -> io::Result<()> {
        let files = &self.surveyor.files;
        if files.stat(path)?.st_uid != 0 {
            return Ok(());
        }
        let around = files.stat(path.parent().unwrap_or(path))?;
        let (uid, gid) = (Uid::from_raw(around.st_uid), Gid::from_raw(around.st_gid));
        Ok(chownat(files.locate(path)?, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)?)
    }
}
