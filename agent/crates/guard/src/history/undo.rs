//! Takes a project back to how it was before a run. That is recorded like a run, so it can be undone too.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    path::Path,
};

use super::{
    Changes, History, RefChange, Run, Saved, changes, ledger::Ledger, restore::steps, store::Store,
};
use crate::{files::at, snapshot::Snapshot};

/// An undo that has not been done yet. Until it is dropped, no run can start in the project.
pub struct Undo<'a> {
    history: &'a History,
    store: Store,
    ledger: Ledger,
    then: Saved,
    now: Saved,
    /// What it would change.
    pub changes: Changes,
    /// The refs that stay where they are, since they may be another worktree's work.
    pub spared: Vec<String>,
    /// Their commits now, by name.
    commits: BTreeMap<String, String>,
    has_other_worktrees: bool,
}

pub struct Undone {
    /// The number of the undo itself.
    pub number: u64,
    pub failures: Vec<io::Error>,
}

impl History {
    pub fn undo(&mut self, run: &Run) -> io::Result<Undo<'_>> {
        let (store, mut ledger) = self.open()?;
        let (then, last) = (
            self.load(&store, run.before)?,
            self.load(&store, ledger.latest().unwrap_or(run.before))?,
        );
        let now = self.since((&store, &mut ledger), &then, &last)?;
        let mut changes = changes::between(&self.surveyor, &store, &now.snapshot, &then.snapshot);
        changes.uncovered = changes::uncovered(&self.surveyor, &then.snapshot, &now.snapshot);
        changes.lost = changes::lost(&self.surveyor, &then.snapshot, &now.snapshot);
        changes.files.retain(|file| !changes.uncovered.contains(&file.path));

        let others = self.heads_of_others(&now.snapshot);
        let (mut spared, mut commits) = (Vec::new(), BTreeMap::new());
        if let Some(own) = self.surveyor.project.checkout.as_ref().filter(|_| !others.is_empty()) {
            let at_end = store.load(run.after.unwrap_or(now.digest))?;
            let moved = changes::between(&self.surveyor, &store, &then.snapshot, &at_end).refs;
            let heads = [&then, &now]
                .map(|each| changes::refs(&store, &each.snapshot, &own.own).remove("HEAD"));
            let is_ours = |name: &String| {
                name == "HEAD"
                    || heads.iter().flatten().any(|head| head == name)
                    || moved.iter().any(|each| each.name == *name)
            };
            let is_spared = |each: &mut RefChange| {
                each.repository.is_none() && (others.contains(&each.name) || !is_ours(&each.name))
            };
            spared = changes.refs.extract_if(.., is_spared).map(|each| each.name).collect();
            commits = changes::refs(&store, &now.snapshot, &own.common);
        }
        let has_other_worktrees = !others.is_empty();
        Ok(Undo {
            history: self,
            store,
            ledger,
            then,
            now,
            changes,
            spared,
            commits,
            has_other_worktrees,
        })
    }

    /// What each other checkout of the project's repository is on.
    fn heads_of_others(&self, now: &Snapshot) -> BTreeSet<String> {
        let Some(common) = self.surveyor.project.checkout.as_ref().map(|own| &own.common) else {
            return BTreeSet::new();
        };
        let records = common.join("worktrees").read_dir().into_iter().flatten().flatten();
        let folders = records.map(|record| record.path()).chain([common.to_owned()]);
        let others =
            folders.filter(|folder| !now.checkouts.iter().any(|[_, own, _]| own == folder));
        let heads = others.filter_map(|folder| {
            String::from_utf8(self.surveyor.small(&folder.join("HEAD"))?).ok()
        });
        heads.map(|head| head.trim().trim_start_matches("ref: ").to_owned()).collect()
    }
}

impl Undo<'_> {
    /// Whether all is as it was already, down to git's own notes and empty folders.
    pub fn is_needless(&self) -> bool {
        let [then, now] = [&self.then.snapshot, &self.now.snapshot];
        let [old, new] =
            [then, now].map(|each| each.folders.iter().map(|(path, folder)| (path, folder.mode)));
        old.eq(new) && steps(then, now, self.has_other_worktrees).is_empty()
    }

    /// `command` is what the history will call it.
    pub fn apply(self, command: Vec<String>) -> io::Result<Undone> {
        let Self {
            history,
            store,
            mut ledger,
            then,
            now,
            spared,
            commits,
            has_other_worktrees,
            ..
        } = self;
        // The user may have saved a file while they were being asked.
        let now = history.since((&store, &mut ledger), &then, &now)?;
        let number = ledger.add(command, now.digest);
        store.set_ledger(&ledger)?;
        // What is about to be overwritten must outlast a loss of power.
        rustix::fs::syncfs(std::fs::File::open(&history.folder)?)?;

        let common =
            history.surveyor.project.checkout.as_ref().map_or(Path::new(""), |own| &own.common);
        let is_spared = |path: &Path| {
            spared.iter().any(|name| {
                [common.join(name), common.join("logs").join(name)].iter().any(|own| own == path)
            })
        };
        let (restorer, mut failures) = (history.restorer(&store), Vec::new());
        let mut steps = steps(&then.snapshot, &now.snapshot, has_other_worktrees);
        steps.retain(|step| !is_spared(&step.path));
        // What could not be saved is never overwritten.
        steps.retain(|step| {
            let is_in_the_way = step.old.is_some_and(|old| old.content.is_some());
            let why =
                match step.new.is_some_and(|new| new.content.is_none()).then_some(is_in_the_way) {
                    None => return true,
                    Some(true) => restorer.move_aside(&step.path).map(|to| {
                        format!("what was there is too large to save, and is now {}", to.display())
                    }),
                    Some(false) => {
                        Err(io::Error::other("it was too large to save, and is left as it is"))
                    }
                };
            let goes_on = why.is_ok();
            failures.push(at(&step.path)(why.map_or_else(|error| error, io::Error::other)));
            goes_on
        });
        failures.extend(restorer.restore(&then.snapshot, &now.snapshot, &steps));
        for (path, commit) in
            spared.iter().filter_map(|name| Some((common.join(name), commits.get(name)?)))
        {
            // It was packed, and the older pack has taken its place.
            if now.snapshot.item(&path).is_none() {
                let stored = store.put(format!("{commit}\n").as_bytes());
                failures.extend(
                    stored
                        .and_then(|(digest, _)| restorer.write_new(&path, digest))
                        .map_err(at(&path))
                        .err(),
                );
            }
        }

        let after = history.since((&store, &mut ledger), &now, &now)?;
        ledger.runs.last_mut().into_iter().for_each(|run| run.after = Some(after.digest));
        ledger.save(&store).map(|()| Undone { number, failures })
    }
}
