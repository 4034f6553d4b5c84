//! The list of a project's runs, and how it is kept within its size.

use std::{collections::HashSet, ffi::OsString, io, path::Path};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{capture::BLOCK, store::Store};
use crate::{
    snapshot::{Digest, Item, Snapshot},
    survey::Precedent,
};

/// The last run is always kept. Those before it are dropped beyond these.
const MOST_RUNS: usize = 30;
const MOST_OLDER_BYTES: u64 = 1 << 30;
/// Pruning reads every snapshot, so it makes room for a while.
const RUNS_AFTER_PRUNING: usize = 20;
const OLDER_BYTES_AFTER_PRUNING: u64 = 768 << 20;

/// Of one file that is set aside.
const MOST_VERSIONS: usize = 10;

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The oldest first.
    pub runs: Vec<Run>,
    pub last_number: u64,
    pub set_aside: Vec<SetAside>,
    pub precedent: Option<Precedent>,
    /// What the older runs took when they were last pruned, and all that has been added since.
    pub bytes: u64,
}

/// A sandbox's run, or an undo.
#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub number: u64,
    pub started: Timestamp,
    pub command: Vec<String>,
    /// The sandbox's id, once it has started.
    pub sandbox: Option<String>,
    /// The files that the host would run and that git shows, relative to the project.
    pub to_review: Vec<OsString>,
    pub(super) before: Digest,
    pub(super) after: Option<Digest>,
}

/// A file as a sandbox left it.
#[derive(Clone, Serialize, Deserialize)]
pub struct SetAside {
    pub path: OsString,
    pub run: u64,
    pub item: Item,
    /// The content that was left in its place.
    pub left: Option<Digest>,
}

impl Run {
    pub fn is_open(&self) -> bool {
        self.after.is_none()
    }
}

impl Ledger {
    pub fn add(&mut self, command: Vec<String>, before: Digest) -> u64 {
        self.last_number += 1;
        let (number, started) = (self.last_number, Timestamp::now());
        self.runs.push(Run {
            number,
            started,
            command,
            sandbox: None,
            to_review: Vec::new(),
            before,
            after: None,
        });
        number
    }

    /// An earlier one for the same path stays, since it may be the user's own edit.
    pub fn set_aside(&mut self, file: SetAside) {
        self.set_aside
            .retain(|other| (&other.path, other.item.content) != (&file.path, file.item.content));
        let mut earlier =
            self.set_aside.iter().enumerate().rev().filter(|(_, other)| other.path == file.path);
        if let Some((oldest, _)) = earlier.nth(MOST_VERSIONS - 1) {
            self.set_aside.remove(oldest);
        }
        self.set_aside.push(file);
        self.set_aside.sort_by(|a, b| Path::new(&a.path).cmp(b.path.as_ref()));
    }

    /// The newest snapshot.
    pub fn latest(&self) -> Option<Digest> {
        self.runs.last().map(|run| run.after.unwrap_or(run.before))
    }

    /// Writes the ledger, and drops old runs if it is time to.
    pub fn save(&mut self, store: &Store) -> io::Result<()> {
        if self.runs.len() <= MOST_RUNS && self.bytes <= MOST_OLDER_BYTES {
            return store.set_ledger(self);
        }
        let mut wanted =
            HashSet::from_iter(self.set_aside.iter().filter_map(|each| each.item.content));
        let (mut kept, mut bytes, mut is_full) = (Vec::new(), 0, false);
        for run in self.runs.iter().rev() {
            is_full |= kept.len() >= RUNS_AFTER_PRUNING;
            if is_full && !run.is_open() {
                continue;
            }
            let (more, size) = needs(store, run, &wanted)?;
            let size = if kept.is_empty() { 0 } else { size };
            is_full |= bytes + size > OLDER_BYTES_AFTER_PRUNING;
            if !is_full || run.is_open() {
                bytes += size;
                wanted.extend(more);
                kept.insert(0, run.clone());
            }
        }
        (self.runs, self.bytes) = (kept, bytes);
        store.set_ledger(self).and_then(|()| store.keep_only(&wanted))
    }
}

/// The contents that a run needs beyond those `known`, and their size.
fn needs(store: &Store, run: &Run, known: &HashSet<Digest>) -> io::Result<(HashSet<Digest>, u64)> {
    let (mut more, mut bytes) = (HashSet::new(), 0);
    let mut note = |digest: Digest, size: u64| {
        let is_new = !known.contains(&digest) && more.insert(digest);
        bytes += if is_new { size.max(BLOCK) } else { 0 };
        is_new
    };
    for digest in [run.before].into_iter().chain(run.after) {
        if note(digest, store.path(digest).metadata()?.len()) {
            for (_, item) in store.load::<Snapshot>(digest)?.items() {
                item.content.map(|content| note(content, item.stamp.size));
            }
        }
    }
    Ok((more, bytes))
}
