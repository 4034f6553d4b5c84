//! A project's history: a snapshot before and after each run, kept where no sandbox can reach it.

mod capture;
mod changes;
mod ending;
mod ledger;
mod restore;
mod review;
mod set_aside;
mod store;
mod undo;

use std::{
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use keyfence_sandbox::Guard;

use self::{capture::capture, ledger::Ledger, restore::Restorer, store::Store};
pub use self::{
    changes::{Changes, FileChange, RefChange, Version},
    ending::Outcome,
    ledger::Run,
    undo::{Undo, Undone},
};
use crate::{
    dotenv,
    known::Disguise,
    parallel,
    snapshot::{Digest, Snapshot},
    survey::{Occasion, Project, Survey, Surveyor},
};

pub struct History {
    surveyor: Surveyor,
    folder: PathBuf,
    /// The snapshot that was last read or written.
    recent: Option<Saved>,
    /// Those that are no longer needed. Freeing them takes a while.
    spent: Vec<Snapshot>,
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
    /// What the user asked to hide, and git tracks.
    pub unhidden: Vec<PathBuf>,
}

impl History {
    /// `folder` is made when there is something to keep in it.
    pub fn new(project: Project, folder: PathBuf) -> io::Result<Self> {
        Ok(Self { surveyor: Surveyor::new(project)?, folder, recent: None, spent: Vec::new() })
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

    /// Stores a snapshot whose files are in the store.
    fn save(
        &self,
        (store, ledger): (&Store, &mut Ledger),
        snapshot: Snapshot,
        last: Option<&Saved>,
    ) -> io::Result<Saved> {
        let same = last.filter(|last| last.snapshot == snapshot).map(|last| (last.digest, 0));
        let (digest, added) = same.map_or_else(|| store.save(&snapshot), Ok)?;
        ledger.bytes += added;
        Ok(Saved { digest, snapshot })
    }

    /// The project now, to be compared with `earlier`. A file that cannot be stored has no content.
    fn look(
        &self,
        (store, ledger): (&Store, &mut Ledger),
        earlier: &Saved,
        last: &Saved,
    ) -> io::Result<Snapshot> {
        let (started, read) = (SystemTime::now(), |digest| store.read(digest));
        let mut now = self.surveyor.survey(&Occasion::Since(&earlier.snapshot, &read))?.snapshot;
        ledger.bytes += capture(&self.surveyor, store, &mut now, Some(&last.snapshot), started).0;
        Ok(now)
    }

    /// The same, saved.
    fn since(
        &self,
        (store, ledger): (&Store, &mut Ledger),
        earlier: &Saved,
        last: &Saved,
    ) -> io::Result<Saved> {
        let now = self.look((store, ledger), earlier, last)?;
        self.save((store, ledger), now, Some(last))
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
            Some((surveyor.relative(path).to_owned(), dotenv::decode(&surveyor.small(path)?)))
        };
        Ok(secrets.iter().filter_map(read).collect())
    }

    /// Takes the snapshot before a run.
    pub fn begin(&mut self, command: Vec<String>) -> io::Result<Begun> {
        let ((store, mut ledger), started) = (self.open()?, SystemTime::now());
        let load = |digest| store.load(digest).map(|snapshot| Saved { digest, snapshot });
        let (last, survey) = parallel::both(
            || ledger.latest().map(load).transpose(),
            || self.surveyor.survey(&Occasion::Launch(ledger.precedent.as_ref())),
        );
        let (last, survey) = (last?, survey?);
        ledger.precedent = Some(survey.precedent());
        let Survey { mut guard, mut snapshot } = survey;

        let known = last.as_ref().map(|last| &last.snapshot);
        let (added, failure) = capture(&self.surveyor, &store, &mut snapshot, known, started);
        failure.map_or(Ok(()), Err)?;
        ledger.bytes += added;
        let saved = self.save((&store, &mut ledger), snapshot, last.as_ref())?;
        let number = ledger.add(command, saved.digest);
        store.set_ledger(&ledger)?;

        // In case a grant takes it in.
        guard.secrets.extend(self.folder.parent().and_then(|all| all.canonicalize().ok()));
        let uncovered = changes::uncovered(&self.surveyor, &saved.snapshot, &saved.snapshot);
        let public = guard.public.iter().map(|path| self.surveyor.relative(path));
        let is_unwanted = |path: &&Path| self.surveyor.known.users_word(path, false) == Some(true);
        let unhidden = public.filter(is_unwanted).map(Path::to_owned).collect();
        self.recent = Some(saved);
        self.spent.extend(last.map(|last| last.snapshot));
        Ok(Begun { number, guard, uncovered, unhidden })
    }

    /// Frees memory while `wait` waits for something else.
    pub fn tidy_during<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        parallel::both(|| self.spent.clear(), wait).1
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

    /// Removes all that is kept, but for what tells secrets from tracked files.
    pub fn forget(&self) -> io::Result<()> {
        let store = Store::open(&self.folder)?;
        let precedent = store.ledger::<Ledger>().ok().flatten().and_then(|ledger| ledger.precedent);
        store.set_ledger(&Ledger { precedent, ..Ledger::default() })?;
        store.keep_only(&Default::default())
    }
}
