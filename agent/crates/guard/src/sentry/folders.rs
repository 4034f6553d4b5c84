//! A repository's own folders as a sandbox sees them: the host's, with *shadows* in front.
//!
//! A shadow is the sandbox's own version of a file that is not shared. It has no name on any disk, so
//! the host gets only what [`Screen`] lets through. It lasts until the host changes the real file.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    ffi::OsString,
    fs::{File, FileTimes},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use rustix::{
    fs::{FileType, Mode, OFlags, Stat, fchmod, fstat, mkdirat, symlinkat},
    io::Errno,
};

use super::{
    Shared,
    screen::{MOST_BYTES, Screen, Verdict},
};
use crate::{
    files::{Files, STAGED, Stamp, entries, if_there, kind},
    git::{
        config::Config,
        layout::{Kind, Role, Spot, Treatment},
        small,
    },
};

/// Git holds no lock on its `HEAD` or config this long, so an older one was left by a git that died.
const STALE_LOCK: Duration = Duration::from_secs(10);
/// With this in its record, `git worktree prune` spares a worktree that it cannot see.
const LOCKED: &[u8] = b"it is outside this sandbox\n";
/// And with this, `git worktree remove` does not begin on one that it could only half remove.
const PINNED: &[u8] = b"the guard keeps its folder in place; move or remove it outside\n";

pub struct Folders {
    shared: Arc<Shared>,
    screen: Screen,
    repositories: Vec<PathBuf>,
    /// Submodules that the sandbox may check out. All is shared there but their `.git`.
    vacant: Vec<PathBuf>,
    /// The git folders of the project's checkouts, and of the worktrees that the sandbox has added.
    ours: HashSet<PathBuf>,
    shadows: BTreeMap<PathBuf, Shadow>,
}

struct Shadow {
    /// None if the sandbox has removed it.
    file: Option<Arc<File>>,
    /// The host's file that this stands in front of.
    behind: Option<Stamp>,
    /// That file as the sandbox would see it, if it is a config.
    config: Option<Vec<u8>>,
}

pub struct Opened {
    pub file: Arc<File>,
    pub is_shadow: bool,
}

impl Folders {
    pub fn new(
        shared: Arc<Shared>,
        mut repositories: Vec<PathBuf>,
        vacant: Vec<PathBuf>,
    ) -> io::Result<Self> {
        // A submodule's folder lies within its repository's.
        repositories.sort();
        repositories.dedup_by(|inner, outer| inner.starts_with(outer));
        Ok(Self {
            screen: Screen::new(shared.clone())?,
            repositories,
            vacant,
            ours: shared.guard.checkouts.iter().map(|each| each.own.clone()).collect(),
            shadows: BTreeMap::new(),
            shared,
        })
    }

    /// Outer before inner.
    pub fn roots(&self) -> Vec<PathBuf> {
        BTreeSet::from_iter(self.vacant.iter().chain(&self.repositories).cloned())
            .into_iter()
            .collect()
    }

    pub fn host(&self) -> &Files {
        &self.shared.view
    }

    /// None outside the repositories' folders.
    fn spot(&self, path: &Path) -> Option<Spot> {
        let main = self.repositories.iter().find(|folder| path.starts_with(folder))?;
        Some(Spot::of(main, path, |folder| {
            self.host().is(&folder.join("HEAD"), FileType::RegularFile)
        }))
    }

    fn is_anothers(&self, spot: &Spot) -> bool {
        spot.is_anothers(|folder| self.ours.contains(folder))
    }

    /// Whether it is of a checkout that the project had at launch. If the host has removed that, git may be
    /// making another there, and begins with a lock of its own.
    fn is_pinned(&self, spot: &Spot) -> bool {
        self.shared.guard.checkouts.iter().any(|each| each.own == spot.folder)
            && self.host().is(&spot.folder.join("gitdir"), FileType::RegularFile)
    }

    fn treatment(&self, path: &Path) -> Treatment {
        let name = path.file_name().unwrap_or_default();
        match self.spot(path) {
            _ if name.as_bytes().starts_with(STAGED.as_bytes()) => Treatment::Private,
            Some(spot) if self.is_anothers(&spot) => Treatment::Private,
            Some(spot) => spot.treatment(&self.screen.rules),
            None if name.eq_ignore_ascii_case(".git") => Treatment::Screened(Kind::Pointer),
            None => Treatment::Shared,
        }
    }

    /// A secret's cover would be dropped if the kernel ever lost sight of its name here.
    fn check_not_secret(&self, path: &Path) -> io::Result<()> {
        let hidden = self.shared.hidden.lock();
        if path.ancestors().any(|each| hidden.contains(each)) {
            Err(Errno::ACCESS.into())
        } else {
            Ok(())
        }
    }

    fn check_new(&self, path: &Path) -> io::Result<()> {
        let has_sibling = |name: &str| self.host().stat(&path.with_file_name(name)).is_ok();
        let nests = self.spot(path).is_some_and(|spot| spot.would_nest(has_sibling));
        if nests { Err(Errno::PERM.into()) } else { self.check_not_secret(path) }
    }

    /// Whether git never removes a folder once it is there.
    pub fn is_lasting(&self, path: &Path) -> bool {
        const LASTING: [&str; 5] =
            ["info", "objects/info", "objects/pack", "refs/heads", "refs/tags"];
        let is_usual = |spot: &Spot| LASTING.iter().any(|name| spot.inner == Path::new(name));
        self.spot(path)
            .is_some_and(|spot| spot.is_vital() || spot.role != Role::Worktree && is_usual(&spot))
    }

    pub fn stat(&mut self, path: &Path) -> io::Result<Stat> {
        let hosts = if_there(self.host().stat(path))?;
        self.catch_up(path, hosts.as_ref())?;
        match self.shadows.get(path) {
            Some(shadow) => Ok(fstat(shadow.file.as_ref().ok_or(Errno::NOENT)?)?),
            None => hosts.ok_or(Errno::NOENT.into()),
        }
    }

    /// Drops a shadow whose file the host has changed, and makes one where the sandbox must see other
    /// content than the host's.
    fn catch_up(&mut self, path: &Path, hosts: Option<&Stat>) -> io::Result<()> {
        if self.shadows.get(path).is_some_and(|shadow| shadow.behind == hosts.map(Stamp::of)) {
            return Ok(());
        }
        let old = self.shadows.remove(path);
        let is_special = ["config", "exclude", "locked"].iter().any(|name| path.ends_with(name));
        let is_plain = hosts.is_none_or(|stat| kind(stat) == FileType::RegularFile);
        let Some(spot) = (is_special && is_plain).then(|| self.spot(path)).flatten() else {
            return Ok(());
        };
        let (content, config) = match (spot.inner.to_str(), hosts) {
            (Some("config"), Some(_)) => {
                let fresh = self.screen.config_for_sandbox(path)?;
                let with_own_settings = old.and_then(|old| {
                    let theirs = Config::parse(&content_of(&*old.file?).ok()?)?;
                    fresh.clone().with_changes(&Config::parse(&old.config?)?, &theirs)
                });
                (with_own_settings.as_ref().unwrap_or(&fresh).to_bytes(), Some(fresh.to_bytes()))
            }
            (Some("info/exclude"), _) => (self.screen.excludes_for_sandbox(path, &spot)?, None),
            (Some("locked"), None) if spot.role == Role::Worktree && self.is_anothers(&spot) => {
                (LOCKED.into(), None)
            }
            (Some("locked"), None) if spot.role == Role::Worktree && self.is_pinned(&spot) => {
                (PINNED.into(), None)
            }
            _ => return Ok(()),
        };
        let file = self.blank(hosts.map_or(0o644, |stat| stat.st_mode))?;
        file.write_all_at(&content, 0)?;
        self.shadows.insert(
            path.to_owned(),
            Shadow { file: Some(file), behind: hosts.map(Stamp::of), config },
        );
        Ok(())
    }

    fn blank(&self, mode: u32) -> io::Result<Arc<File>> {
        self.host()
            .open("/tmp".as_ref(), OFlags::TMPFILE | OFlags::RDWR, mode & 0o777)
            .map(Arc::new)
    }

    fn cast(&mut self, path: &Path, file: Option<Arc<File>>) -> io::Result<()> {
        let behind = if_there(self.host().stat(path))?.as_ref().map(Stamp::of);
        let is_config = self.treatment(path) == Treatment::Screened(Kind::Config);
        let config = is_config
            .then(|| Some(self.screen.config_for_sandbox(path).ok()?.to_bytes()))
            .flatten();
        match (&file, behind) {
            (None, None) => self.shadows.remove(path),
            _ => self.shadows.insert(path.to_owned(), Shadow { file, behind, config }),
        };
        Ok(())
    }

    pub fn list(&mut self, folder: &Path) -> io::Result<BTreeMap<OsString, FileType>> {
        let mut listed = BTreeMap::from_iter(entries(&self.host().folder(folder)?)?);
        let beneath = self.shadows.range(folder.to_owned()..).map(|(path, _)| path);
        let beneath = beneath.take_while(|path| path.starts_with(folder));
        for path in Vec::from_iter(beneath.filter(|path| path.parent() == Some(folder)).cloned()) {
            let name = path.file_name().unwrap_or_default();
            match self.stat(&path) {
                Ok(stat) => listed.insert(name.to_owned(), kind(&stat)),
                Err(_) => listed.remove(name),
            };
        }
        Ok(listed)
    }

    pub fn open_to_read(&mut self, path: &Path) -> io::Result<Opened> {
        self.check_not_secret(path)?;
        self.stat(path)?;
        match self.shadows.get(path).and_then(|shadow| shadow.file.clone()) {
            Some(file) => Ok(Opened { file, is_shadow: true }),
            // The host's own would show its config with the secrets.
            None if self.treatment(path) == Treatment::Lock => Err(Errno::ACCESS.into()),
            None => Ok(Opened { file: self.host().regular(path)?.into(), is_shadow: false }),
        }
    }

    /// For a change of its mode or times.
    pub fn open_to_touch(&mut self, path: &Path) -> io::Result<Opened> {
        self.check_not_secret(path)?;
        let is_folder = kind(&self.stat(path)?) == FileType::Directory;
        if !is_folder && self.treatment(path) != Treatment::Shared {
            return self.open_to_write(path, OFlags::empty());
        }
        Ok(Opened { file: self.host().open(path, OFlags::RDONLY, 0)?.into(), is_shadow: false })
    }

    pub fn open_to_write(&mut self, path: &Path, flags: OFlags) -> io::Result<Opened> {
        self.check_not_secret(path)?;
        if self.treatment(path) == Treatment::Shared {
            let file = self.host().open(path, OFlags::RDWR | flags & OFlags::APPEND, 0)?;
            // Git never rewrites an object, and a snapshot holds each by a second link.
            let is_alone = file.metadata()?.nlink() == 1;
            return is_alone
                .then(|| Opened { file: file.into(), is_shadow: false })
                .ok_or(Errno::ACCESS.into());
        }
        let opened = self.open_to_read(path)?;
        if opened.is_shadow {
            return Ok(opened);
        }
        let file = self.copy_of(&opened.file)?;
        self.cast(path, Some(file.clone()))?;
        Ok(Opened { file, is_shadow: true })
    }

    fn copy_of(&self, original: &File) -> io::Result<Arc<File>> {
        let copy = self.blank(original.metadata()?.mode())?;
        fill(&copy, &content_of(original)?, original).map(|()| copy)
    }

    pub fn create(&mut self, path: &Path, flags: OFlags, mode: u32) -> io::Result<Opened> {
        self.check_new(path)?;
        let (treatment, new) = (self.treatment(path), OFlags::RDWR | OFlags::CREATE | OFlags::EXCL);
        let mode = usable(mode, FileType::RegularFile);
        if if_there(self.stat(path))?.is_some() && !flags.contains(OFlags::EXCL) {
            return self.open_to_write(path, flags);
        } else if treatment == Treatment::Shared {
            let file = self.host().open(path, new | flags & OFlags::APPEND, mode)?;
            return Ok(Opened { file: file.into(), is_shadow: false });
        } else if self.stat(path).is_ok() {
            return Err(Errno::EXIST.into());
        } else if treatment == Treatment::Lock {
            self.host().open(path, new, mode)?;
        }
        let file = self.blank(mode)?;
        self.cast(path, Some(file.clone()))?;
        Ok(Opened { file, is_shadow: true })
    }

    /// Makes the content of a shadow count for `path`.
    pub fn commit(&mut self, path: &Path, file: Arc<File>) -> io::Result<()> {
        let name = self.shared.relative(path).display().to_string();
        let verdict = match self.treatment(path) {
            Treatment::Shared => return self.publish(path, &content_of(&file)?, &file),
            Treatment::Screened(kind) => self.judge(path, kind, content_of(&file)?)?,
            Treatment::Lock if !self.shadows.contains_key(path) => return Err(Errno::PERM.into()),
            Treatment::Lock => Verdict::Keep,
            Treatment::Private => {
                let is_hook = path.parent().is_some_and(|folder| folder.ends_with("hooks"));
                if is_hook && path.extension().is_none()
                    || path.ends_with("info/exclude") && self.host().stat(path).is_ok()
                {
                    self.shared.note(name.clone());
                }
                Verdict::Keep
            }
        };
        match verdict {
            Verdict::Publish(content) => self.publish(path, &content, &file)?,
            Verdict::Keep => {}
            Verdict::Refuse(reason) => {
                self.shared.note(format!("a write to {name}, since {reason}"));
                return Err(Errno::PERM.into());
            }
        }
        self.cast(path, Some(file))
    }

    fn judge(&mut self, path: &Path, kind: Kind, content: Vec<u8>) -> io::Result<Verdict> {
        let pointee = path.parent().and_then(|checkout| small::pointee(checkout, &content));
        let subject = if kind == Kind::Pointer { pointee.as_deref() } else { Some(path) };
        match subject.and_then(|subject| self.spot(subject)) {
            Some(spot) => self.screen.judge(path, &spot, kind, content),
            None => Ok(Verdict::Keep),
        }
    }

    /// Writes a new file, which no descriptor of the sandbox's leads to.
    fn publish(&self, path: &Path, content: &[u8], like: &File) -> io::Result<()> {
        let mode = self.host().stat(path).or_else(|_| fstat(like))?.st_mode;
        self.host().replace_with(path, usable(mode, FileType::RegularFile), |file| {
            fill(file, content, like)
        })
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        self.check_not_secret(from).and(self.check_new(to))?;
        // A folder would take its files to where they mean something else. `mv` then copies them.
        if kind(&self.stat(from)?) == FileType::Directory {
            return Err(Errno::XDEV.into());
        }
        if [from, to].iter().all(|path| self.treatment(path) == Treatment::Shared) {
            return self.host().rename(from, to);
        }
        if_there(self.stat(to))?;
        let Opened { file, is_shadow } = self.open_to_read(from)?;
        self.commit(to, if is_shadow { file } else { self.copy_of(&file)? })?;
        self.remove(from)
    }

    pub fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.check_not_secret(path)?;
        let stat = self.stat(path)?;
        let is_real = match (self.treatment(path), self.spot(path)) {
            (Treatment::Shared, _) | (_, None) => true,
            (Treatment::Lock, _) if self.shadows.contains_key(path) => true,
            (Treatment::Lock, _) => {
                let changed = SystemTime::UNIX_EPOCH + Duration::from_secs(stat.st_ctime as u64);
                changed
                    .elapsed()
                    .is_ok_and(|age| age > STALE_LOCK)
                    .then_some(true)
                    .ok_or(Errno::BUSY)?
            }
            (_, Some(spot)) => spot.is_transient() && !self.is_anothers(&spot),
        };
        if is_real {
            if_there(self.host().remove(path))?;
        }
        self.cast(path, None)
    }

    pub fn make_folder(&mut self, path: &Path, mode: u32) -> io::Result<()> {
        self.check_new(path)?;
        if matches!(self.treatment(path), Treatment::Screened(_) | Treatment::Lock) {
            return Err(Errno::PERM.into());
        }
        let mode = Mode::from_raw_mode(usable(mode, FileType::Directory));
        self.host().within(path, |folder, name| mkdirat(folder, name, mode))?;
        let record =
            self.spot(path).filter(|spot| spot.role == Role::Worktree && spot.folder == path);
        if let Some(Spot { folder, .. }) = record {
            self.shadows.remove(&folder.join("locked"));
            self.ours.insert(folder);
        }
        Ok(())
    }

    pub fn remove_folder(&mut self, path: &Path) -> io::Result<()> {
        self.check_not_secret(path)?;
        if self.spot(path).is_some_and(|spot| spot.is_vital() || self.is_anothers(&spot)) {
            return Err(Errno::PERM.into());
        }
        if !self.list(path)?.is_empty() {
            return Err(Errno::NOTEMPTY.into());
        }
        self.host().remove_folder(path)?;
        self.ours.remove(path);
        Ok(())
    }

    pub fn make_link(&mut self, path: &Path, target: &Path) -> io::Result<()> {
        self.check_new(path)?;
        if self.spot(path).is_some() || self.treatment(path) != Treatment::Shared {
            return Err(Errno::PERM.into());
        }
        self.host().within(path, |folder, name| symlinkat(target, folder, name))
    }
}

/// Git takes a repository that it cannot read for none, and looks for another.
fn usable(mode: u32, kind: FileType) -> u32 {
    if kind == FileType::Directory { mode & 0o3777 | 0o700 } else { mode & 0o777 | 0o400 }
}

pub fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    Ok(fchmod(file, Mode::from_raw_mode(usable(mode, kind(&fstat(file)?))))?)
}

fn content_of(file: &File) -> io::Result<Vec<u8>> {
    let length = Some(file.metadata()?.len()).filter(|length| *length <= MOST_BYTES);
    let mut content = vec![0; length.ok_or(Errno::FBIG)? as usize];
    file.read_exact_at(&mut content, 0).map(|()| content)
}

/// Git compares an index's time with those of its entries.
fn fill(file: &File, content: &[u8], like: &File) -> io::Result<()> {
    file.write_all_at(content, 0)?;
    file.set_times(FileTimes::new().set_modified(like.metadata()?.modified()?))
}
