//! Takes a project back to how it was before a run. That is recorded like a run, so it can be undone too.

use std::{
    collections::BTreeSet,
    io,
    path::{Path, PathBuf},
};

use super::{Changes, History, Run, Saved, changes, ledger::Ledger, restore::steps, store::Store};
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
    /// The branches that other worktrees have checked out, which stay where they are.
    pub spared: Vec<String>,
    /// Their files, with their commits.
    pins: Vec<(PathBuf, String)>,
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
        changes.uncovered = changes::uncovered(&self.surveyor, &then.snapshot);
        changes.files.retain(|file| !changes.uncovered.contains(&file.path));

        let (mut spared, mut pins) = (Vec::new(), Vec::new());
        if let Some(common) = self.surveyor.project.checkout.as_ref().map(|own| &own.common) {
            let refs = changes::refs(&store, &now.snapshot, common);
            for branch in self.branches_of_others(common, &now.snapshot) {
                let Some(commit) = refs.get(&branch) else { continue };
                let moved = changes
                    .refs
                    .extract_if(.., |each| each.repository.is_none() && each.name == branch);
                if moved.count() > 0 {
                    pins.push((common.join(&branch), commit.clone()));
                    spared.push(branch);
                }
            }
        }
        Ok(Undo { history: self, store, ledger, then, now, changes, spared, pins })
    }

    fn branches_of_others(&self, common: &Path, now: &Snapshot) -> BTreeSet<String> {
        let records = common.join("worktrees").read_dir().into_iter().flatten().flatten();
        let folders = records.map(|record| record.path()).chain([common.to_owned()]);
        let others =
            folders.filter(|folder| !now.checkouts.iter().any(|[_, own, _]| own == folder));
        let heads = others.filter_map(|folder| {
            String::from_utf8(self.surveyor.small(&folder.join("HEAD"))?).ok()
        });
        heads.filter_map(|head| Some(head.trim().strip_prefix("ref: ")?.to_owned())).collect()
    }
}

impl Undo<'_> {
    /// Whether all is as it was already, down to git's own notes and empty folders.
    pub fn is_needless(&self) -> bool {
        let [then, now] = [&self.then.snapshot, &self.now.snapshot];
        let [old, new] =
            [then, now].map(|each| each.folders.iter().map(|(path, folder)| (path, folder.mode)));
        old.eq(new) && steps(then, now).is_empty()
    }

    /// `command` is what the history will call it.
    pub fn apply(self, command: Vec<String>) -> io::Result<Undone> {
        let Self { history, store, mut ledger, then, now, pins, .. } = self;
        // The user may have saved a file while they were being asked.
        let mut now = history.since((&store, &mut ledger), &then, &now)?.snapshot;
        let unsaved = steps(&then.snapshot, &now).into_iter().filter_map(|step| {
            let is_replaced = step.old.is_none_or(|old| old.content.is_some());
            Some((step.path, step.new.filter(|new| is_replaced && new.content.is_none())?.clone()))
        });
        for (path, item) in Vec::from_iter(unsaved) {
            let item = history.with_content(&store, &path, &item).map_err(at(&path))?;
            ledger.bytes += item.stamp.size;
            let folder = path.parent().and_then(|folder| now.folders.get_mut(folder.as_os_str()));
            folder
                .into_iter()
                .flat_map(|folder| &mut folder.items)
                .filter(|each| each.name == item.name)
                .for_each(|each| each.clone_from(&item));
        }
        let now = Saved { digest: store.save(&now)?.0, snapshot: now };
        let number = ledger.add(command, now.digest);
        store.set_ledger(&ledger)?;
        // What is about to be overwritten must outlast a loss of power.
        rustix::fs::syncfs(std::fs::File::open(&history.folder)?)?;

        let (restorer, mut steps) =
            (history.restorer(&store), steps(&then.snapshot, &now.snapshot));
        steps.retain(|step| !pins.iter().any(|(path, _)| *path == step.path));
        let mut failures = restorer.restore(&then.snapshot, &now.snapshot, &steps);
        for (path, commit) in pins.iter().filter(|(path, _)| now.snapshot.item(path).is_none()) {
            // It was packed, and the older pack has taken its place.
            let pinned = store
                .put(format!("{commit}\n").as_bytes())
                .and_then(|(digest, _)| restorer.write_new(path, digest));
            failures.extend(pinned.map_err(at(path)).err());
        }

        let after = history.since((&store, &mut ledger), &now, &now)?;
        ledger.runs.last_mut().into_iter().for_each(|run| run.after = Some(after.digest));
        ledger.save(&store).map(|()| Undone { number, failures })
    }
}
