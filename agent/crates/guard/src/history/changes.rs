//! Tells how two snapshots differ, in the terms that a person has for a project.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;

use super::store::Store;
use crate::{
    known::Suspicion,
    snapshot::{Difference, Digest, Item, Part, Snapshot},
    survey::Surveyor,
};

/// Paths are relative to the project.
#[derive(Default)]
pub struct Changes {
    pub files: Vec<FileChange>,
    pub refs: Vec<RefChange>,
    /// Whether something else is staged.
    pub index: bool,
    /// What no snapshot covers, for its size, as a new secret, or because no repository says what to ignore.
    pub uncovered: Vec<PathBuf>,
    /// The ignored files and folders that are gone, other than package folders. No snapshot has them.
    pub lost: Vec<PathBuf>,
}

pub struct FileChange {
    pub path: PathBuf,
    pub old: Option<Version>,
    pub new: Option<Version>,
}

#[derive(Clone, Copy)]
pub struct Version {
    pub mode: u32,
    pub size: u64,
    pub(super) content: Option<Digest>,
}

pub struct RefChange {
    /// The git folder, unless it is the project's own.
    pub repository: Option<PathBuf>,
    pub name: String,
    pub old: Option<String>,
    pub new: Option<String>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.refs.is_empty() && !self.index
    }
}

impl From<&Item> for Version {
    fn from(item: &Item) -> Self {
        Self { mode: item.mode, size: item.stamp.size, content: item.content }
    }
}

pub fn between(surveyor: &Surveyor, store: &Store, old: &Snapshot, new: &Snapshot) -> Changes {
    let differences = old.differences(new);
    let (uncovered, lost) = (uncovered(surveyor, old, new), lost(surveyor, old, new));
    let mut changes = Changes { uncovered, lost, ..Changes::default() };
    let checkouts = BTreeSet::from_iter(old.checkouts.iter().chain(&new.checkouts));
    let folders = checkouts.iter().flat_map(|[_, own, common]| [(own, common), (common, common)]);
    let folders =
        BTreeMap::from_iter(folders.map(|(folder, common)| (Path::new(folder), Path::new(common))));
    let mut touched = BTreeSet::new();
    for Difference { path, old, new } in &differences {
        let around = folders.iter().rfind(|(folder, _)| path.starts_with(folder));
        let inner = around.and_then(|(folder, _)| path.strip_prefix(folder).ok());
        let is_work = old.or(*new).is_some_and(|item| item.part == Part::Work);
        touched.extend(around.filter(|_| !is_work).map(|(folder, _)| *folder));
        // Refs that are kept in tables are shown as those files.
        let is_listed = inner.is_some_and(|inner| {
            ["config", "reftable/tables.list"].map(Path::new).contains(&inner)
        });
        if is_work || is_listed {
            let (path, old, new) =
                (surveyor.relative(path).to_owned(), old.map(Into::into), new.map(Into::into));
            changes.files.push(FileChange { path, old, new });
        } else if let Some((_, common)) = around.filter(|_| inner == Some("index".as_ref())) {
            let [old, new] = [old, new]
                .map(|item| surveyor.parse_index(common, store.read(item.as_ref()?.content?)?));
            changes.index |= !old.unwrap_or_default().stages_the_same_as(&new.unwrap_or_default());
        }
    }
    changes.files.sort_by(|a, b| a.path.cmp(&b.path));

    let projects =
        surveyor.project.checkout.iter().flat_map(|checkout| [&checkout.own, &checkout.common]);
    for folder in touched {
        let [mut before, mut after] = [old, new].map(|snapshot| refs(store, snapshot, folder));
        let is_projects = projects.clone().any(|own| own == folder);
        for name in BTreeSet::from_iter(before.keys().chain(after.keys()).cloned()) {
            let (old, new) = (before.remove(&name), after.remove(&name));
            let repository = (!is_projects).then(|| surveyor.relative(folder).to_owned());
            changes.refs.extend((old != new).then_some(RefChange { repository, name, old, new }));
        }
    }
    changes
}

pub fn uncovered(surveyor: &Surveyor, snapshot: &Snapshot, later: &Snapshot) -> Vec<PathBuf> {
    let unsaved = snapshot.items().filter(|(_, item)| item.content.is_none());
    let all = unsaved
        .map(|(folder, item)| folder.join(&item.name))
        .chain(snapshot.passed_over.union(&later.passed_over).map(PathBuf::from));
    all.map(|path| surveyor.relative(&path).to_owned()).collect()
}

pub fn lost(surveyor: &Surveyor, snapshot: &Snapshot, later: &Snapshot) -> Vec<PathBuf> {
    let is_package = |path: &PathBuf| {
        path.file_name().is_some_and(|name| surveyor.known.is_package_folder(name))
    };
    // Where one of the same name is new, it has probably moved with its folder.
    let new =
        later.left_out_and_not_in(snapshot).filter_map(|path| Some(path.file_name()?.to_owned()));
    let new = BTreeSet::from_iter(new);
    let has_moved = |path: &PathBuf| {
        path.file_name().is_some_and(|name| new.contains(name))
            && path.parent().is_some_and(|folder| later.folder(folder).is_none())
    };
    let gone =
        snapshot.left_out_and_not_in(later).filter(|path| !is_package(path) && !has_moved(path));
    gone.map(|path| surveyor.relative(&path).to_owned()).collect()
}

/// The new files that a launch will hide, as far as the snapshots name them.
pub fn new_secrets(surveyor: &Surveyor, snapshot: &Snapshot, later: &Snapshot) -> Vec<PathBuf> {
    let is_secret = |path: &PathBuf| {
        later.passed_over.contains(path.as_os_str())
            || surveyor.known.suspicion(surveyor.relative(path), false) == Suspicion::Certain
    };
    let new = later.left_out_and_not_in(snapshot).filter(is_secret);
    let files = new.filter(|path| !surveyor.files.is(path, FileType::Directory));
    files.map(|path| surveyor.relative(&path).to_owned()).collect()
}

/// `HEAD` and each ref of a git folder, with a commit's id or another ref's name.
pub fn refs(store: &Store, snapshot: &Snapshot, folder: &Path) -> BTreeMap<String, String> {
    let text =
        |item: &Item| Some(String::from_utf8_lossy(&store.read(item.content?)?).into_owned());
    let packed = snapshot.item(&folder.join("packed-refs")).and_then(text).unwrap_or_default();
    let packed = packed
        .lines()
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| line.split_once(' '));
    let (head, refs) = (folder.join("HEAD"), folder.join("refs"));
    let loose =
        snapshot.beneath(&refs).chain(snapshot.item(&head).map(|item| (head.clone(), item)));
    let loose = loose.filter_map(|(path, item)| {
        let name = path.strip_prefix(folder).ok()?.display().to_string();
        Some((name, text(item)?.trim().trim_start_matches("ref: ").to_owned()))
    });
    packed.map(|(id, name)| (name.to_owned(), id.to_owned())).chain(loose).collect()
}
