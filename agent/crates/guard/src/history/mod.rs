//! A project's history: a snapshot before and after each run, kept where no sandbox can reach it.

mod capture;
mod changes;
mod ledger;
mod restore;
mod review;
mod store;
mod undo;

use std::{
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use keyfence_sandbox::Guard;

pub use self::{
    changes::{Changes, FileChange, RefChange, Version},
    ledger::Run,
    undo::{Undo, Undone},
};
use self::{
    ledger::{Ledger, SetAside},
    restore::Restorer,
    review::{Finding, Review},
    store::Store,
};
use crate::{
    files::at,
    known::Disguise,
    snapshot::{Digest, Item, Snapshot},
    survey::{Occasion, Project, Survey, Surveyor},
};

pub struct History {
    surveyor: Surveyor,
    folder: PathBuf,
    /// The snapshot that was last read or written.
    recent: Option<Saved>,
}

struct Saved {
    digest: Digest,
    snapshot: Snapshot,
}

pub struct Begun {
    pub number: u64,
    pub guard: Guard,
    /// What an undo will not put back, relative to the project.
    pub uncovered: Vec<PathBuf>,
}

/// How a run ended. Paths are relative to the project.
#[derive(Default)]
pub struct Outcome {
    pub changes: Changes,
    /// What the host would run, and git shows.
    pub to_review: Vec<PathBuf>,
    /// What the host would have run, and git would not have shown.
    pub set_aside: Vec<PathBuf>,
    /// The same, but it is still there.
    pub failures: Vec<io::Error>,
}

impl History {
    /// `folder` is made when there is something to keep in it.
    pub fn new(project: Project, folder: PathBuf) -> io::Result<Self> {
        Ok(Self { surveyor: Surveyor::new(project)?, folder, recent: None })
    }

    fn open(&self) -> io::Result<(Store, Ledger)> {
        let store = Store::open(&self.folder)?;
        store.ledger().map(|ledger| (store, ledger.unwrap_or_default()))
    }

    fn ledger(&self) -> io::Result<Ledger> {
        if self.folder.exists() {
            self.open().map(|(_, ledger)| ledger)
        } else {
            Ok(Ledger::default())
        }
    }

    fn load(&mut self, store: &Store, digest: Digest) -> io::Result<Saved> {
        match self.recent.take().filter(|recent| recent.digest == digest) {
            Some(recent) => Ok(recent),
            None => Ok(Saved { digest, snapshot: store.load(digest)? }),
        }
    }

    /// Stores a snapshot with its files. `started` is when its walk did.
    fn save(
        &self,
        (store, ledger): (&Store, &mut Ledger),
        mut snapshot: Snapshot,
        last: Option<&Saved>,
        started: SystemTime,
    ) -> io::Result<Saved> {
        let known = last.map(|last| &last.snapshot);
        ledger.bytes += capture::capture(&self.surveyor, store, &mut snapshot, known, started)?;
        let same = last.filter(|last| last.snapshot == snapshot).map(|last| (last.digest, 0));
        let (digest, added) = same.map_or_else(|| store.save(&snapshot), Ok)?;
        ledger.bytes += added;
        Ok(Saved { digest, snapshot })
    }

    /// A snapshot of now, which can be compared with `earlier`.
    fn since(
        &self,
        (store, ledger): (&Store, &mut Ledger),
        earlier: &Saved,
        last: &Saved,
    ) -> io::Result<Saved> {
        let (started, read) = (SystemTime::now(), |digest| store.read(digest));
        let survey = self.surveyor.survey(&Occasion::Since(&earlier.snapshot, &read))?;
        self.save((store, ledger), survey.snapshot, Some(last), started)
    }

    fn restorer<'a>(&'a self, store: &'a Store) -> Restorer<'a> {
        let Project { top, checkout, .. } = &self.surveyor.project;
        let roots = [top.clone()].into_iter().chain(checkout.iter().map(|own| own.common.clone()));
        Restorer { surveyor: &self.surveyor, store, roots: roots.collect() }
    }

    /// What a launch would protect. It changes nothing.
    pub fn preview(&self) -> io::Result<Guard> {
        Ok(self.surveyor.survey(&Occasion::Launch(self.ledger()?.precedent.as_ref()))?.guard)
    }

    /// The text of each dotenv file that a launch would hide, the nearest to the top first.
    pub fn dotenv_files(&self) -> io::Result<Vec<(PathBuf, String)>> {
        let (surveyor, mut secrets) = (&self.surveyor, self.preview()?.secrets);
        secrets.retain(|path| surveyor.known.disguise(surveyor.relative(path)) == Disguise::Dotenv);
        secrets.sort_by_key(|path| path.iter().count());
        let read = |path: &PathBuf| {
            Some((
                surveyor.relative(path).to_owned(),
                String::from_utf8(surveyor.small(path)?).ok()?,
            ))
        };
        Ok(secrets.iter().filter_map(read).collect())
    }

    /// Takes the snapshot before a run.
    pub fn begin(&mut self, command: Vec<String>) -> io::Result<Begun> {
        let ((store, mut ledger), started) = (self.open()?, SystemTime::now());
        let survey = self.surveyor.survey(&Occasion::Launch(ledger.precedent.as_ref()))?;
        ledger.precedent = Some(survey.precedent());
        let Survey { mut guard, snapshot } = survey;
        let last = ledger.latest().map(|digest| self.load(&store, digest)).transpose()?;
        let saved = self.save((&store, &mut ledger), snapshot, last.as_ref(), started)?;
        let number = ledger.add(command, saved.digest);
        store.set_ledger(&ledger)?;

        // In case a grant takes it in.
        guard.secrets.extend(self.folder.parent().and_then(|all| all.canonicalize().ok()));
        let uncovered = changes::uncovered(&self.surveyor, &saved.snapshot);
        self.recent = Some(saved);
        Ok(Begun { number, guard, uncovered })
    }

    /// Notes which sandbox a run has, or with none that it never started.
    pub fn assign(&self, number: u64, sandbox: Option<&str>) -> io::Result<()> {
        let (store, mut ledger) = self.open()?;
        ledger
            .runs
            .iter_mut()
            .filter(|run| run.number == number)
            .for_each(|run| run.sandbox = sandbox.map(Into::into));
        ledger.runs.retain(|run| run.number != number || sandbox.is_some());
        store.set_ledger(&ledger)
    }

    /// Only once the sandbox has gone. None if another command has seen to it.
    pub fn finish(&mut self, number: u64) -> io::Result<Option<Outcome>> {
        let (store, mut ledger) = self.open()?;
        let open = ledger.runs.iter().find(|run| run.number == number && run.is_open());
        let Some(digest) = open.map(|run| run.before) else { return Ok(None) };
        let before = self.load(&store, digest)?;
        let mut after = self.since((&store, &mut ledger), &before, &before)?;

        let mut outcome = Outcome::default();
        let findings =
            Review::new(&self.surveyor, &store, &before.snapshot, &after.snapshot).findings();
        for (path, finding) in findings {
            let relative = self.surveyor.relative(&path).to_owned();
            let (Finding::Planted(stand_in), Some(item)) = (finding, after.snapshot.item(&path))
            else {
                outcome.to_review.push(relative);
                continue;
            };
            let old = before.snapshot.item(&path).filter(|old| old.content != item.content);
            match self.take_away(&store, &path, item, old, stand_in) {
                Ok(item) => {
                    ledger.set_aside.retain(|other| other.path != path);
                    ledger.set_aside.push(SetAside { path: path.into(), run: number, item });
                    outcome.set_aside.push(relative);
                }
                Err(error) => outcome.failures.push(at(&relative)(error)),
            }
        }
        let is_alone = ledger.runs.iter().all(|run| run.number == number || !run.is_open());
        let is_released = is_alone
            && outcome.failures.is_empty()
            && review::release_submodules(&self.surveyor, &before.snapshot, &after.snapshot)?;
        if is_released || !outcome.set_aside.is_empty() {
            after = self.since((&store, &mut ledger), &before, &after)?;
        }

        for run in ledger.runs.iter_mut().filter(|run| run.number == number) {
            run.after = Some(after.digest);
            run.to_review = outcome.to_review.iter().map(Into::into).collect();
        }
        outcome.changes =
            changes::between(&self.surveyor, &store, &before.snapshot, &after.snapshot);
        self.recent = Some(after);
        ledger.save(&store).map(|()| Some(outcome))
    }

    /// Puts a file into the store, and leaves in its place the `stand_in`, or else what was there before.
    fn take_away(
        &self,
        store: &Store,
        path: &Path,
        item: &Item,
        old: Option<&Item>,
        stand_in: Option<Vec<u8>>,
    ) -> io::Result<Item> {
        let (restorer, item) = (self.restorer(store), self.with_content(store, path, item)?);
        let content = stand_in.map(|content| store.put(&content)).transpose()?;
        let stand_in = content.map(|(digest, _)| Item { content: Some(digest), ..item.clone() });
        match stand_in.as_ref().or(old.filter(|old| old.content.is_some())) {
            Some(other) => restorer.write(path, other)?,
            None => restorer.remove(path)?,
        }
        Ok(item)
    }

    /// Stores a file that is about to be replaced, however large it is.
    fn with_content(&self, store: &Store, path: &Path, item: &Item) -> io::Result<Item> {
        let kept = || {
            capture::keep(&self.surveyor, store, path, item)?
                .ok_or_else(|| io::Error::other("it cannot be read"))
        };
        let digest = item.content.map_or_else(|| kept().map(|(digest, _)| digest), Ok)?;
        Ok(Item { content: Some(digest), ..item.clone() })
    }

    /// The oldest first.
    pub fn runs(&self) -> io::Result<Vec<Run>> {
        Ok(self.ledger()?.runs)
    }

    /// What a run changed, or has changed so far.
    pub fn changes(&mut self, run: &Run) -> io::Result<Changes> {
        let (store, mut ledger) = self.open()?;
        let before = self.load(&store, run.before)?;
        let after = match run.after {
            Some(digest) => self.load(&store, digest)?,
            None => self
                .since((&store, &mut ledger), &before, &before)
                .and_then(|now| store.set_ledger(&ledger).map(|()| now))?,
        };
        Ok(changes::between(&self.surveyor, &store, &before.snapshot, &after.snapshot))
    }

    /// None if it was not saved.
    pub fn content(&self, version: Version) -> io::Result<Option<Vec<u8>>> {
        let store = Store::open(&self.folder)?;
        Ok(version.content.and_then(|digest| store.read(digest)))
    }

    /// What waits to be accepted, each against what is in its place now.
    pub fn set_aside(&self) -> io::Result<Vec<FileChange>> {
        if !self.folder.exists() {
            return Ok(Vec::new());
        }
        let (store, ledger) = self.open()?;
        let describe = |SetAside { path, item, .. }: &SetAside| {
            let now = self
                .surveyor
                .small(path.as_ref())
                .map(|content| store.put(&content).map(|(digest, _)| (digest, content.len())));
            let old = now.transpose()?.map(|(digest, size)| Version {
                mode: item.mode,
                size: size as u64,
                content: Some(digest),
            });
            Ok(FileChange {
                path: self.surveyor.relative(path.as_ref()).to_owned(),
                old,
                new: Some(item.into()),
            })
        };
        ledger.set_aside.iter().map(describe).collect()
    }

    /// Puts files that were set aside into the project, or forgets them. Each must be as it was shown.
    pub fn settle(&self, shown: &[FileChange], is_accepted: bool) -> io::Result<()> {
        let (store, mut ledger) = self.open()?;
        for FileChange { path, new, .. } in shown {
            let is_it = |each: &mut SetAside| {
                self.surveyor.relative(each.path.as_ref()) == path
                    && each.item.content == new.and_then(|new| new.content)
            };
            let found = ledger.set_aside.extract_if(.., is_it).next();
            let found = found.ok_or_else(|| {
                at(path)(io::Error::other("another run has set aside a newer one"))
            })?;
            if is_accepted {
                self.restorer(&store).write(found.path.as_ref(), &found.item).map_err(at(path))?;
            }
            store.set_ledger(&ledger)?;
        }
        Ok(())
    }

    /// Removes all that is kept, but for what tells secrets from tracked files.
    pub fn forget(&self) -> io::Result<()> {
        let store = Store::open(&self.folder)?;
        let precedent = store.ledger::<Ledger>().ok().flatten().and_then(|ledger| ledger.precedent);
        store.set_ledger(&Ledger { precedent, ..Ledger::default() })?;
        store.keep_only(&Default::default())
    }
}
