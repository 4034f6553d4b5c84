//! A project's files at one moment, and how two such records differ.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::{OsStr, OsString},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

use crate::files::Stamp;

/// Names a content in the store.
pub type Digest = [u8; 32];

#[derive(Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// By real path, so each comes before those within it.
    pub folders: BTreeMap<OsString, Folder>,
    /// The top, own git folder and common git folder of each checkout.
    pub checkouts: BTreeSet<[OsString; 3]>,
    /// The ignore rules that hold for a whole checkout, by its top.
    pub excludes: BTreeMap<OsString, Vec<u8>>,
    /// Patterns for what the host runs in this project, beyond the usual names.
    pub autorun: BTreeSet<Vec<u8>>,
    pub secrets: BTreeSet<OsString>,
    /// The submodules that git had been told not to look into.
    pub assumed: BTreeSet<OsString>,
    /// Package folders, and new files that look like secrets, that were passed over although git does not
    /// ignore them.
    pub passed_over: BTreeSet<OsString>,
}

#[derive(Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Folder {
    pub mode: u32,
    /// Only some of its files are recorded, and the rest are not even named.
    pub is_ignored: bool,
    /// Git would take it for a repository.
    pub is_repository: bool,
    /// By name.
    pub items: Vec<Item>,
    /// What is there and is not recorded, by name.
    pub left_out: Vec<OsString>,
}

/// A file or a link.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub name: OsString,
    pub mode: u32,
    pub stamp: Stamp,
    pub part: Part,
    /// None if there was no room for it, or it could not be read.
    pub content: Option<Digest>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Work,
    /// Of a repository's own folder.
    Git,
    /// Of its objects, which never change.
    Object,
}

/// A path at which two snapshots differ.
pub struct Difference<'a> {
    pub path: PathBuf,
    pub old: Option<&'a Item>,
    pub new: Option<&'a Item>,
}

impl Difference<'_> {
    pub fn part(&self) -> Part {
        self.new.or(self.old).map_or(Part::Work, |item| item.part)
    }
}

impl Item {
    pub fn is_link(&self) -> bool {
        FileType::from_raw_mode(self.mode) == FileType::Symlink
    }

    fn is_same_as(&self, other: &Self) -> bool {
        let same_content = match self.content.zip(other.content) {
            Some((ours, theirs)) => ours == theirs,
            None => self.stamp == other.stamp,
        };
        same_content && self.mode == other.mode
    }
}

impl Folder {
    pub fn item(&self, name: &OsStr) -> Option<&Item> {
        self.items.get(self.items.binary_search_by(|item| (*item.name).cmp(name)).ok()?)
    }

    pub fn leaves_out(&self, name: &OsStr) -> bool {
        self.left_out.binary_search_by(|other| (**other).cmp(name)).is_ok()
    }
}

impl Snapshot {
    pub fn folder(&self, path: &Path) -> Option<&Folder> {
        self.folders.get(path.as_os_str())
    }

    pub fn item(&self, path: &Path) -> Option<&Item> {
        self.folder(path.parent()?)?.item(path.file_name()?)
    }

    pub fn items(&self) -> impl Iterator<Item = (&Path, &Item)> {
        self.folders
            .iter()
            .flat_map(|(path, folder)| folder.items.iter().map(|item| (Path::new(path), item)))
    }

    /// The items at or beneath a folder, with their paths.
    pub fn beneath<'a>(&'a self, top: &'a Path) -> impl Iterator<Item = (PathBuf, &'a Item)> {
        let start = top.as_os_str();
        let near = self.folders.range(start.to_owned()..).take_while(move |(path, _)| {
            path.as_encoded_bytes().starts_with(start.as_encoded_bytes())
        });
        near.filter(move |(path, _)| Path::new(path).starts_with(top)).flat_map(|(path, folder)| {
            folder.items.iter().map(move |item| (Path::new(path).join(&item.name), item))
        })
    }

    /// What is there without being recorded, and is not there at all in `other`.
    pub fn left_out_and_not_in<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = PathBuf> + 'a {
        let with_some = self.folders.iter().filter(|(_, folder)| !folder.left_out.is_empty());
        with_some.flat_map(|(path, folder)| {
            let theirs = other.folders.get(path);
            let is_there = move |name: &&OsString| {
                theirs.is_some_and(|it| it.leaves_out(name) || it.item(name).is_some())
            };
            let missing = folder.left_out.iter().filter(move |name| !is_there(name));
            missing
                .map(|name| Path::new(path).join(name))
                .filter(|path| other.folder(path).is_none())
        })
    }

    pub fn differences<'a>(&'a self, newer: &'a Self) -> Vec<Difference<'a>> {
        let mut found = Vec::new();
        for path in BTreeSet::from_iter(self.folders.keys().chain(newer.folders.keys())) {
            let (before, after) = (self.folders.get(path), newer.folders.get(path));
            if before == after {
                continue;
            }
            let items = [before, after].into_iter().flatten().flat_map(|folder| &folder.items);
            for name in BTreeSet::from_iter(items.map(|item| &item.name)) {
                let [old, new] = [before, after].map(|folder| folder?.item(name));
                if !old.zip(new).is_some_and(|(old, new)| old.is_same_as(new)) {
                    found.push(Difference { path: Path::new(path).join(name), old, new });
                }
            }
        }
        found
    }
}
