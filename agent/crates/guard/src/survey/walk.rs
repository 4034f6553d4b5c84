//! The walk over a project's working files, a level at a time.

use std::{
    collections::{BTreeSet, HashSet},
    ffi::{OsStr, OsString},
    fs::{self, File, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::{ffi::OsStrExt, fs::PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use keyfence_sandbox::Checkout;
use rustix::fs::{AtFlags, FileType, Stat, fstat, statat};

use super::{Occasion, Surveyor, Tracked};
use crate::{
    files::{Stamp, at, entries, kind},
    known::{Patterns, Suspicion},
    parallel,
    snapshot::{Folder, Item, Part, Snapshot},
};

/// A file's device and inode.
type Inode = (u64, u64);

pub struct Walk<'a> {
    surveyor: &'a Surveyor,
    occasion: &'a Occasion<'a>,
    autorun: Patterns,
    /// Files that are secrets under any name.
    aliased: &'a HashSet<Inode>,
}

#[derive(Default)]
pub struct Found {
    pub snapshot: Snapshot,
    pub checkouts: Vec<Checkout>,
    pub public: Vec<PathBuf>,
    pub watched: Vec<PathBuf>,
    pub vacant: Vec<PathBuf>,
    pub frozen: Vec<PathBuf>,
    pub autorun_links: Vec<PathBuf>,
    /// The secrets that have another name, by a link of either kind.
    pub aliased: HashSet<Inode>,
    next: Vec<Place>,
}

/// A folder, and what holds in it.
#[derive(Clone, Default)]
struct Place {
    path: PathBuf,
    /// The innermost checkout around it, by its top.
    checkout: Option<Arc<(PathBuf, Tracked)>>,
    /// Each with the folder that its patterns start from, the innermost last.
    rules: Vec<Arc<(PathBuf, Patterns)>>,
    is_ignored: bool,
    /// It lies in the `hooks` of something that git would take for a repository.
    is_hooks: bool,
}

/// `path` from `base`, which is one of its folders.
fn from<'a>(base: &Path, path: &'a Path) -> &'a [u8] {
    path.as_os_str().as_bytes().get(base.as_os_str().len() + 1..).unwrap_or_default()
}

impl Place {
    fn tracks(&self, path: &Path) -> bool {
        self.checkout
            .as_deref()
            .is_some_and(|(top, tracked)| tracked.find(from(top, path)).is_some())
    }

    fn tracks_beneath(&self, path: &Path) -> bool {
        let beneath = |(top, tracked): &(PathBuf, Tracked)| tracked.has_beneath(from(top, path));
        self.checkout.as_deref().is_some_and(beneath)
    }

    fn ignores(&self, path: &Path, is_folder: bool) -> bool {
        let verdict =
            |rule: &Arc<(PathBuf, Patterns)>| rule.1.verdict(from(&rule.0, path), is_folder);
        self.is_ignored || self.rules.iter().rev().find_map(verdict) == Some(true)
    }

    fn add_rules(&mut self, text: &[u8]) {
        self.rules.push(Arc::new((self.path.clone(), Patterns::parse(text))));
    }
}

impl Found {
    fn absorb(&mut self, mut other: Self) {
        let (ours, theirs) = (&mut self.snapshot, other.snapshot);
        ours.folders.extend(theirs.folders);
        ours.excludes.extend(theirs.excludes);
        ours.secrets.extend(theirs.secrets);
        ours.assumed.extend(theirs.assumed);
        ours.passed_over.extend(theirs.passed_over);
        self.checkouts.append(&mut other.checkouts);
        self.public.append(&mut other.public);
        self.watched.append(&mut other.watched);
        self.vacant.append(&mut other.vacant);
        self.frozen.append(&mut other.frozen);
        self.autorun_links.append(&mut other.autorun_links);
        self.aliased.extend(other.aliased);
        self.next.append(&mut other.next);
    }
}

impl Surveyor {
    /// None if it has gone, or is closed to us. With `may_unlock`, one of the user's own is opened up,
    /// since a sandbox may have closed it.
    pub(super) fn open_folder(&self, path: &Path, may_unlock: bool) -> io::Result<Option<File>> {
        let open = || {
            let folder = self.files.folder(path)?;
            statat(&folder, ".", AtFlags::empty()).map(|_| folder).map_err(io::Error::from)
        };
        let opened = open().or_else(|error| match error.kind() {
            io::ErrorKind::PermissionDenied if may_unlock => {
                self.unlock(path, 0o700).and_then(|_| open())
            }
            _ => Err(error),
        });
        let absences = [
            libc::ENOENT,
            libc::ENOTDIR,
            libc::ELOOP,
            libc::ENAMETOOLONG,
            libc::EACCES,
            libc::EPERM,
        ];
        match opened {
            Err(error) if error.raw_os_error().is_some_and(|code| absences.contains(&code)) => {
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    /// Adds to a mode, and returns what it was.
    pub fn unlock(&self, path: &Path, bits: u32) -> io::Result<u32> {
        let mode = self.files.stat(path)?.st_mode;
        self.set_mode(path, mode | bits).map(|()| mode)
    }

    pub fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        let located = self.files.locate(path)?;
        if located.metadata()?.is_symlink() {
            return Err(io::Error::from_raw_os_error(libc::ELOOP));
        }
        fs::set_permissions(
            format!("/proc/self/fd/{}", located.as_raw_fd()),
            Permissions::from_mode(mode),
        )
    }
}

impl<'a> Walk<'a> {
    pub fn new(
        surveyor: &'a Surveyor,
        occasion: &'a Occasion,
        autorun: &BTreeSet<Vec<u8>>,
        aliased: &'a HashSet<Inode>,
    ) -> Self {
        Self { surveyor, occasion, autorun: Patterns::of_lines(autorun), aliased }
    }

    pub fn run(&self) -> io::Result<Found> {
        let top = Place { path: self.surveyor.project.top.clone(), ..Place::default() };
        let mut all = Found { next: vec![top], ..Found::default() };
        while !all.next.is_empty() {
            let visit = |place: Place| {
                let path = place.path.clone();
                self.visit(place).map_err(at(&path))
            };
            for found in parallel::map(std::mem::take(&mut all.next), visit) {
                all.absorb(found?);
            }
        }
        Ok(all)
    }

    fn earlier(&self) -> Option<&Snapshot> {
        if let Occasion::Since(earlier, _) = self.occasion { Some(earlier) } else { None }
    }

    fn visit(&self, mut place: Place) -> io::Result<Found> {
        let mut found = Found::default();
        let Some(opened) = self.surveyor.open_folder(&place.path, self.earlier().is_some())? else {
            // Its owner could open it up, and find secrets that we have not seen.
            let is_closed = self.surveyor.files.is(&place.path, FileType::Directory);
            found.snapshot.secrets.extend(is_closed.then(|| place.path.into()));
            return Ok(found);
        };
        let mut listed = entries(&opened)?;
        listed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let has =
            |name: &str| listed.binary_search_by(|(other, _)| (**other).cmp(name.as_ref())).is_ok();
        if has(".git") {
            self.enter_checkout(&mut place, &mut found);
        }
        let before = self.earlier().and_then(|earlier| earlier.folder(&place.path));
        if place.checkout.is_some() && !place.is_ignored {
            self.ignore_file(&place, before, has(".gitignore"))
                .inspect(|text| place.add_rules(text));
        }
        let mut folder = Folder {
            mode: fstat(&opened)?.st_mode,
            is_ignored: place.is_ignored,
            is_repository: has("HEAD") && (has("commondir") || has("objects") && has("refs")),
            ..Folder::default()
        };
        let mut entry = Entry {
            walk: self,
            place: &place,
            opened: &opened,
            before,
            folder: &mut folder,
            found: &mut found,
        };
        let mut path = place.path.clone();
        for (name, kind) in listed {
            path.push(&name);
            entry.take(&path, name, kind);
            path.pop();
        }
        if !place.is_ignored {
            found.watched.push(place.path.clone());
        }
        if !place.is_ignored || folder.is_repository || !folder.items.is_empty() {
            found.snapshot.folders.insert(place.path.into(), folder);
        }
        Ok(found)
    }

    fn enter_checkout(&self, place: &mut Place, found: &mut Found) {
        let (surveyor, top) = (self.surveyor, place.path.clone());
        if !surveyor.files.is(&top.join(".git"), FileType::Directory) {
            found.frozen.push(top.join(".git"));
        }
        let Some(checkout) = surveyor.checkout_in(&top) else { return };
        let tracked = surveyor.tracked(&checkout.own, &checkout.common);
        for entry in tracked
            .parts
            .iter()
            .filter(|index| index.oddity().is_none())
            .flat_map(|index| index.entries())
            .filter(|entry| entry.is_submodule())
        {
            let path = top.join(entry.path());
            if entry.is_assumed() {
                found.snapshot.assumed.insert(path.into());
            } else if surveyor.files.stat(&path.join(".git")).is_err() {
                found.vacant.push(path);
            }
        }
        let excludes = match self.earlier() {
            Some(earlier) => earlier.excludes.get(top.as_os_str()).cloned(),
            None => {
                let own = surveyor.small(&checkout.common.join("info/exclude")).unwrap_or_default();
                Some([&surveyor.project.excludes, &b"\n"[..], &own].concat())
            }
        };
        // A repository that is new since then changes nothing of what is ignored.
        if let Some(excludes) = excludes {
            (place.rules, place.is_ignored) = (Vec::new(), false);
            place.add_rules(&excludes);
            found.snapshot.excludes.insert(top.clone().into(), excludes);
        }
        place.checkout = Some(Arc::new((top, tracked)));
        found.checkouts.push(checkout);
    }

    fn ignore_file(
        &self,
        place: &Place,
        before: Option<&Folder>,
        is_there: bool,
    ) -> Option<Vec<u8>> {
        match (self.occasion, before) {
            (Occasion::Since(_, read), Some(before)) => {
                read(before.item(".gitignore".as_ref())?.content?)
            }
            _ => is_there.then(|| self.surveyor.small(&place.path.join(".gitignore")))?,
        }
    }
}

/// Decides on each entry of one folder.
struct Entry<'a> {
    walk: &'a Walk<'a>,
    place: &'a Place,
    opened: &'a File,
    /// The same folder in the earlier snapshot.
    before: Option<&'a Folder>,
    folder: &'a mut Folder,
    found: &'a mut Found,
}

impl Entry<'_> {
    fn take(&mut self, path: &Path, name: OsString, told: FileType) {
        let told = if told == FileType::Unknown {
            self.stat(&name).map_or(told, |stat| kind(&stat))
        } else {
            told
        };
        let was_secret =
            self.walk.earlier().is_some_and(|earlier| earlier.secrets.contains(path.as_os_str()));
        let is_covered = match told {
            _ if was_secret => self.hide(path),
            FileType::Directory if name == ".git" => true,
            FileType::Directory => self.take_folder(path, &name),
            FileType::RegularFile | FileType::Symlink => match self.take_file(path, &name, told) {
                Some(stat) => {
                    let (mode, stamp) = (stat.st_mode, Stamp::of(&stat));
                    return self.folder.items.push(Item {
                        name,
                        mode,
                        stamp,
                        part: Part::Work,
                        content: None,
                    });
                }
                None => false,
            },
            _ => false,
        };
        if !is_covered && !self.place.is_ignored {
            self.folder.left_out.push(name);
        }
    }

    fn stat(&self, name: &OsStr) -> Option<Stat> {
        statat(self.opened, name, AtFlags::SYMLINK_NOFOLLOW).ok()
    }

    fn relative<'p>(&self, path: &'p Path) -> &'p Path {
        OsStr::from_bytes(from(&self.walk.surveyor.project.top, path)).as_ref()
    }

    /// Returns false, since a secret is not recorded.
    fn hide(&mut self, path: &Path) -> bool {
        self.found.snapshot.secrets.insert(path.into());
        false
    }

    fn was_left_out(&self, name: &OsStr) -> bool {
        self.before.is_some_and(|before| before.leaves_out(name))
    }

    /// Returns whether all of it will be recorded.
    fn take_folder(&mut self, path: &Path, name: &OsStr) -> bool {
        let (place, known) = (self.place, &self.walk.surveyor.known);
        let has_tracked = || place.tracks(path) || place.tracks_beneath(path);
        let is_ignored = self.was_left_out(name) || place.ignores(path, true);
        let must_enter = match self.walk.occasion {
            Occasion::Launch(_)
                if known.suspicion(self.relative(path), true) == Suspicion::Certain
                    && !has_tracked()
                    || self.stays_secret(path, true) =>
            {
                return self.hide(path);
            }
            _ if !known.is_package_folder(name) || !is_ignored && place.checkout.is_some() => true,
            _ if known.is_autorun(self.relative(path)) => true,
            Occasion::Launch(precedent) => precedent
                .iter()
                .flat_map(|last| &last.secret)
                .any(|secret| Path::new(secret).starts_with(path)),
            Occasion::Since(earlier, _) => earlier.beneath(path).next().is_some(),
        };
        if !must_enter && !has_tracked() {
            self.found.snapshot.passed_over.extend(place.checkout.is_none().then(|| path.into()));
            return false;
        }
        let is_hooks = place.is_hooks || self.folder.is_repository && name == "hooks";
        self.found.next.push(Place {
            path: path.to_owned(),
            is_ignored,
            is_hooks,
            ..place.clone()
        });
        !is_ignored
    }

    /// Returns its status if it is to be recorded.
    fn take_file(&mut self, path: &Path, name: &OsStr, kind: FileType) -> Option<Stat> {
        let place = self.place;
        let is_recorded = match self.walk.occasion {
            Occasion::Launch(_) => {
                let is_tracked = place.tracks(path);
                if self.is_secret(path, name, kind, is_tracked) {
                    return None;
                }
                if kind == FileType::Symlink && self.is_autorun(path, name) {
                    self.found.autorun_links.push(path.to_owned());
                }
                // What the sandbox may change, an undo must cover.
                let is_revealed = || {
                    self.walk.surveyor.known.users_word(self.relative(path), false) == Some(false)
                };
                is_tracked || !place.ignores(path, false) || is_revealed()
            }
            Occasion::Since(..) => {
                self.before.is_some_and(|before| before.item(name).is_some())
                    || !self.was_left_out(name)
                        && !place.ignores(path, false)
                        && (place.tracks(path) || !self.looks_secret(path))
            }
        };
        let steers_us = name == ".gitignore" && !place.is_ignored;
        (is_recorded || steers_us || self.is_autorun(path, name)).then(|| self.stat(name))?
    }

    fn is_autorun(&self, path: &Path, name: &OsStr) -> bool {
        let relative = self.relative(path);
        let of_repository = ["commondir", "config", "config.worktree", "hooks"];
        name == ".git"
            || self.place.is_hooks
            || self.folder.is_repository && of_repository.iter().any(|known| name == *known)
            || self.walk.surveyor.known.is_autorun(relative)
            || self.walk.autorun.has_file(relative)
    }

    /// Notes it too.
    fn is_secret(&mut self, path: &Path, name: &OsStr, kind: FileType, is_tracked: bool) -> bool {
        let (Walk { surveyor, aliased, .. }, relative) = (self.walk, self.relative(path));
        let is_alias = !aliased.is_empty()
            && (!is_tracked || self.was_secret(path))
            && self.stat(name).is_some_and(|stat| aliased.contains(&(stat.st_dev, stat.st_ino)));
        let suspicion = match surveyor.known.suspicion(relative, false) {
            _ if is_alias || self.stays_secret(path, false) => Suspicion::Certain,
            // A sandbox can have it tracked, or its folder ignored.
            Suspicion::Slight if self.was_secret(path) => Suspicion::Strong,
            Suspicion::Slight if is_tracked || self.place.is_ignored => Suspicion::None,
            suspicion => suspicion,
        };
        if suspicion == Suspicion::None {
            return false;
        }
        if is_tracked && self.is_public(path, kind) {
            self.found.public.push(path.to_owned());
            return false;
        }
        if kind == FileType::Symlink {
            let target = path.canonicalize().and_then(|real| surveyor.files.stat(&real));
            let is_certain = suspicion == Suspicion::Certain;
            self.found
                .aliased
                .extend(target.ok().filter(|_| is_certain).map(|stat| (stat.st_dev, stat.st_ino)));
            self.found.frozen.extend(is_certain.then(|| path.to_owned()));
            return is_certain;
        }
        let confirms = |file| surveyor.known.confirms(relative, &file);
        if suspicion != Suspicion::Certain
            && surveyor.files.regular(path).is_ok_and(|file| !confirms(file))
        {
            return false;
        }
        let shared = self.stat(name).filter(|stat| stat.st_nlink > 1);
        self.found.aliased.extend(shared.map(|stat| (stat.st_dev, stat.st_ino)));
        !self.hide(path)
    }

    /// A new one is kept out of the snapshots, whoever made it.
    fn looks_secret(&self, path: &Path) -> bool {
        let (surveyor, relative) = (self.walk.surveyor, self.relative(path));
        match surveyor.known.suspicion(relative, false) {
            Suspicion::None => false,
            Suspicion::Certain => true,
            _ => surveyor
                .files
                .regular(path)
                .is_ok_and(|file| surveyor.known.confirms(relative, &file)),
        }
    }

    fn stays_secret(&self, path: &Path, is_folder: bool) -> bool {
        let Surveyor { project, known, .. } = self.walk.surveyor;
        project.lacks_patterns
            && self.was_secret(path)
            && known.users_word(self.relative(path), is_folder) != Some(false)
    }

    fn was_secret(&self, path: &Path) -> bool {
        matches!(self.walk.occasion, Occasion::Launch(Some(last)) if last.secret.contains(path.as_os_str()))
    }

    /// Whether a tracked file may be read. A sandbox can list any path in an index, but it cannot give
    /// the id of a content that it has never seen.
    fn is_public(&self, path: &Path, kind: FileType) -> bool {
        let was_public = match self.walk.occasion {
            Occasion::Launch(Some(last)) => last.public.contains(path.as_os_str()),
            _ => self.walk.surveyor.project.is_untouched,
        };
        let is_as_tracked = || {
            let (top, tracked) = self.place.checkout.as_deref()?;
            let content = match kind {
                FileType::Symlink => self.walk.surveyor.files.read_link(path).ok()?,
                _ => self.walk.surveyor.small(path)?,
            };
            Some(tracked.find(from(top, path))?.has_content(&content))
        };
        was_public || is_as_tracked() == Some(true)
    }
}
