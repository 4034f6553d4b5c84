//! Ends a run: reviews what it wrote, and takes the snapshot after it.

use std::{
    io,
    path::{Path, PathBuf},
};

use super::{
    Changes, History, Saved, changes,
    ledger::{Ledger, SetAside},
    review::{self, Finding, Review},
    store::Store,
};
use crate::{
    files::at,
    snapshot::{Item, Snapshot},
};

/// How a run ended. Paths are relative to the project.
#[derive(Default)]
pub struct Outcome {
    pub changes: Changes,
    /// What the host would run, and git shows.
    pub to_review: Vec<PathBuf>,
    /// What the host would have run, and git would not have shown.
    pub set_aside: Vec<PathBuf>,
    /// The same, but the store could not take it, so it is now called this.
    pub renamed: Vec<PathBuf>,
    /// Secrets whose stand-ins a new repository tracks.
    pub tracked_secrets: Vec<PathBuf>,
    /// What is new, and the next launch will hide.
    pub new_secrets: Vec<PathBuf>,
    /// What could not be done.
    pub failures: Vec<io::Error>,
}

impl History {
    /// Only once the sandbox has gone. None if another command has seen to it.
    pub fn finish(&mut self, number: u64) -> io::Result<Option<Outcome>> {
        let (store, mut ledger) = self.open()?;
        let open = ledger.runs.iter().find(|run| run.number == number && run.is_open());
        let Some(digest) = open.map(|run| run.before) else { return Ok(None) };
        let before = self.load(&store, digest)?;
        let now = self.look((&store, &mut ledger), &before, &before)?;

        if now == before.snapshot {
            ledger
                .runs
                .iter_mut()
                .filter(|run| run.number == number)
                .for_each(|run| run.after = Some(digest));
            self.spent.extend([before.snapshot, now]);
            return ledger.save(&store).map(|()| Some(Outcome::default()));
        }
        let mut outcome = self.review((&store, &mut ledger), number, &before.snapshot, &now);
        let is_alone = ledger.runs.iter().all(|run| run.number == number || !run.is_open());
        let is_safe = is_alone && outcome.failures.is_empty();
        let released =
            is_safe.then(|| review::release_submodules(&self.surveyor, &before.snapshot, &now));
        let has_changed = matches!(released, Some(Ok(true)))
            || !outcome.set_aside.is_empty()
            || !outcome.renamed.is_empty();
        outcome.failures.extend(released.and_then(Result::err));

        // The user must hear of the review even if the disk is full.
        let close = || {
            if has_changed {
                store.set_ledger(&ledger)?;
            }
            let mut after = self.save((&store, &mut ledger), now, Some(&before))?;
            if has_changed {
                after = self.since((&store, &mut ledger), &before, &after)?;
            }
            for run in ledger.runs.iter_mut().filter(|run| run.number == number) {
                run.after = Some(after.digest);
                run.to_review = outcome.to_review.iter().map(Into::into).collect();
            }
            ledger.save(&store).map(|()| after)
        };
        match close() {
            Ok(Saved { snapshot, .. }) => {
                outcome.changes =
                    changes::between(&self.surveyor, &store, &before.snapshot, &snapshot);
                self.spent.extend([before.snapshot, snapshot]);
            }
            Err(error) => outcome.failures.push(at(&self.folder)(error)),
        }
        Ok(Some(outcome))
    }

    /// For a run that another command has finished: what its user must still hear of.
    pub fn recall(&mut self, number: u64) -> io::Result<Outcome> {
        let set_aside = self.set_aside()?.into_iter().map(|file| file.path).collect();
        let (store, ledger) = self.open()?;
        let mut outcome = Outcome { set_aside, ..Outcome::default() };
        if let Some(run) = ledger.runs.iter().find(|run| run.number == number) {
            outcome.to_review = run.to_review.iter().map(PathBuf::from).collect();
            if let Some(after) = run.after.filter(|after| *after != run.before) {
                let (before, after) = (store.load(run.before)?, store.load(after)?);
                outcome.tracked_secrets = review::tracked_secrets(&self.surveyor, &before, &after);
            }
        }
        Ok(outcome)
    }

    fn review(
        &self,
        (store, ledger): (&Store, &mut Ledger),
        run: u64,
        before: &Snapshot,
        now: &Snapshot,
    ) -> Outcome {
        let tracked_secrets = review::tracked_secrets(&self.surveyor, before, now);
        let new_secrets = changes::new_secrets(&self.surveyor, before, now);
        let mut outcome = Outcome { tracked_secrets, new_secrets, ..Outcome::default() };
        let relative = |path: &Path| self.surveyor.relative(path).to_owned();
        for (path, finding) in Review::new(&self.surveyor, store, before, now).findings() {
            let (Finding::Planted(stand_in), Some(item)) = (finding, now.item(&path)) else {
                outcome.to_review.push(relative(&path));
                continue;
            };
            let (restorer, old) = (self.restorer(store), before.item(&path));
            let mut take_away = || {
                if item.content.is_none() {
                    outcome.renamed.push(relative(&restorer.move_aside(&path)?));
                }
                let made = stand_in.as_ref().and_then(|content| store.put(content).ok());
                let made = made.map(|(digest, _)| Item { content: Some(digest), ..item.clone() });
                let old = old.filter(|old| {
                    old.content.is_some() && (old.content, old.mode) != (item.content, item.mode)
                });
                // Where the other cannot be written, there is at least none.
                let left =
                    made.as_ref().or(old).filter(|other| restorer.write(&path, other).is_ok());
                left.map_or_else(|| restorer.remove(&path).map(|()| None), |left| Ok(left.content))
            };
            match take_away() {
                Ok(left) if item.content.is_some() => {
                    outcome.set_aside.push(relative(&path));
                    ledger.set_aside(SetAside { path: path.into(), run, item: item.clone(), left });
                }
                Ok(_) => {}
                Err(error) => outcome.failures.push(at(&relative(&path))(error)),
            }
        }
        outcome
    }
}
