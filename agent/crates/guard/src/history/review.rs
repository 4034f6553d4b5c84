//! Finds what a run wrote that the host would run, and which of that git would not show.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::store::Store;
use crate::{
    files::{at, entries},
    git::{
        config::Config,
        layout::{Kind, OF_BARE_REPOSITORY, Role, Treatment},
        small,
    },
    known::Patterns,
    snapshot::{Item, Part, Snapshot},
    survey::{Surveyor, Tracked},
};

pub enum Finding {
    /// It is a change to a tracked file, for the user to see in git.
    Shown,
    /// It must go, and this may stand in for it.
    Planted(Option<Vec<u8>>),
}

pub struct Review<'a> {
    surveyor: &'a Surveyor,
    store: &'a Store,
    before: &'a Snapshot,
    after: &'a Snapshot,
    /// By their tops. Each is read when it is first needed.
    indexes: BTreeMap<&'a Path, Tracked>,
}

impl<'a> Review<'a> {
    pub fn new(
        surveyor: &'a Surveyor,
        store: &'a Store,
        before: &'a Snapshot,
        after: &'a Snapshot,
    ) -> Self {
        Self { surveyor, store, before, after, indexes: BTreeMap::new() }
    }

    pub fn findings(mut self) -> BTreeMap<PathBuf, Finding> {
        let (before, after) = (self.before, self.after);
        let changed = before.differences(after).into_iter().filter_map(|each| {
            let (old, new) = (each.old, each.new?);
            let gains_nothing = |old: &Item| {
                old.content.is_some()
                    && old.content == new.content
                    && new.mode & !old.mode & !0o666 == 0
                    && old.is_link() == new.is_link()
            };
            (!old.is_some_and(gains_nothing)).then_some((each.path, new))
        });
        let mut written = BTreeMap::from_iter(changed);
        // What was only a file called `config` may have become a repository's.
        for (path, _) in after.folders.iter().filter(|(_, folder)| folder.is_repository) {
            if !before.folder(path.as_ref()).is_some_and(|folder| folder.is_repository) {
                written.extend(
                    after
                        .beneath(path.as_ref())
                        .filter(|(path, _)| self.is_of_bare_repository(path)),
                );
            }
        }
        let own = Patterns::of_lines(&before.autorun);
        let judge = |(path, item): (PathBuf, &Item)| {
            let relative = self.surveyor.relative(&path);
            let finding = match item.part {
                Part::Object => None,
                Part::Git => self.in_git_folder(&path, item),
                Part::Work if path.ends_with(".git") => self.pointer(&path, item),
                Part::Work if self.is_of_bare_repository(&path) => {
                    self.is_shown(&path, item).then_some(Finding::Shown).or_else(|| {
                        self.of_repository(item, relative_to_repository(self.after, &path)?)
                    })
                }
                Part::Work
                    if self.surveyor.known.is_autorun(relative) || own.has_file(relative) =>
                {
                    Some(if self.is_shown(&path, item) {
                        Finding::Shown
                    } else {
                        Finding::Planted(None)
                    })
                }
                Part::Work => None,
            };
            Some((path, finding?))
        };
        written.into_iter().filter_map(judge).collect()
    }

    fn content(&self, item: &Item) -> Option<Vec<u8>> {
        self.store.read(item.content.filter(|_| !item.is_link())?)
    }

    fn is_of_bare_repository(&self, path: &Path) -> bool {
        let first = relative_to_repository(self.after, path).and_then(|inner| inner.iter().next());
        first.is_some_and(|first| OF_BARE_REPOSITORY.iter().any(|name| first == *name))
    }

    /// The outermost git folder around a path.
    fn git_folder(snapshot: &'a Snapshot, path: &Path) -> Option<&'a Path> {
        let all = snapshot.checkouts.iter().map(|[.., common]| Path::new(common));
        all.filter(|common| path.starts_with(common)).min()
    }

    fn in_git_folder(&self, path: &Path, item: &Item) -> Option<Finding> {
        // The guard has seen to those that were there, so what is new in them is the host's own.
        let main = Self::git_folder(self.after, path)
            .filter(|_| Self::git_folder(self.before, path).is_none())?;
        let spot = self.surveyor.spot(main, path);
        let content = || self.content(item);
        let is_harmless = match spot.treatment(&self.surveyor.rules) {
            _ if item.is_link() => false,
            Treatment::Shared
            | Treatment::Lock
            | Treatment::Screened(Kind::Head | Kind::Pointer) => true,
            Treatment::Private | Treatment::Screened(Kind::Config) => {
                return self.of_repository(item, &spot.inner);
            }
            Treatment::Screened(Kind::Todo) => {
                content().is_some_and(|todo| small::without_commands(&todo) == todo)
            }
            Treatment::Screened(Kind::CommonFolder) => {
                spot.role == Role::Worktree && content().is_some_and(|text| text == b"../..\n")
            }
            Treatment::Screened(Kind::Index) => {
                let index =
                    content().and_then(|bytes| self.surveyor.parse_index(spot.common(), bytes));
                index.is_some_and(|index| !index.is_changed() && index.oddity().is_none())
            }
        };
        (!is_harmless).then_some(Finding::Planted(None))
    }

    /// A config keeps its harmless part, so that the repository still works.
    fn of_repository(&self, item: &Item, inner: &Path) -> Option<Finding> {
        let rules = &self.surveyor.rules;
        let config =
            (inner == Path::new("config")).then(|| Config::parse(&self.content(item)?)).flatten();
        match config.and_then(|config| Some((config.trimmed(rules)?, config))) {
            // Git may read the sandbox's own text otherwise than we did, unless that is very plain.
            Some((trimmed, config))
                if trimmed.says_the_same_as(&config)
                    && self.content(item).is_some_and(|text| is_plain(&text)) =>
            {
                None
            }
            Some((trimmed, _)) => Some(Finding::Planted(Some(trimmed.to_bytes()))),
            None if !item.is_link() && rules.inert.matches(inner.as_os_str().as_bytes()) => None,
            None => Some(Finding::Planted(None)),
        }
    }

    /// A new `.git` that is no folder must lead to a worktree's or a submodule's record that we have seen.
    fn pointer(&self, path: &Path, item: &Item) -> Option<Finding> {
        let pointee =
            self.content(item).and_then(|content| small::pointee(path.parent()?, &content));
        let spot = pointee
            .as_ref()
            .filter(|to| self.after.folder(to).is_some())
            .and_then(|to| Some(self.surveyor.spot(Self::git_folder(self.after, to)?, to)));
        let is_record =
            spot.is_some_and(|spot| spot.inner == Path::new("") && spot.role != Role::Unborn);
        (!is_record).then_some(Finding::Planted(None))
    }

    /// Whether `git status`, `git diff` or the log shows this content. A sandbox can tell git not to look
    /// at a file, or that it has looked already.
    fn is_shown(&mut self, path: &Path, item: &Item) -> bool {
        let around = self.before.checkouts.iter().filter(|[top, ..]| path.starts_with(top));
        let new = self.after.checkouts.iter().filter(|[top, ..]| path.starts_with(top));
        // A worktree that the sandbox has added shows its changes too. A repository that it has made does not.
        let of_ours =
            new.filter(|[.., common]| Self::git_folder(self.before, common.as_ref()).is_some());
        let Some([top, own, common]) = around.chain(of_ours).max() else { return false };
        let content = item.content.and_then(|digest| self.store.read(digest));
        let load = || self.surveyor.tracked(own.as_ref(), common.as_ref());
        let tracked = self.indexes.entry(top.as_ref()).or_insert_with(load);
        let entry =
            path.strip_prefix(top).ok().and_then(|name| tracked.find(name.as_os_str().as_bytes()));
        entry.zip(content).is_some_and(|(entry, content)| {
            let seems_clean =
                entry.vouches_for(item.stamp.size, item.stamp.modified.div_euclid(1_000_000_000));
            entry.has_content(&content) || entry.is_watched() && !seems_clean
        })
    }
}

/// The secrets that a repository of the sandbox's making now tracks, as it saw them.
pub fn tracked_secrets(surveyor: &Surveyor, before: &Snapshot, after: &Snapshot) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for [top, own, common] in after.checkouts.difference(&before.checkouts) {
        let tracked = surveyor.tracked(own.as_ref(), common.as_ref());
        let is_tracked = |secret: &&Path| {
            secret
                .strip_prefix(top)
                .is_ok_and(|name| tracked.find(name.as_os_str().as_bytes()).is_some())
        };
        found.extend(
            before
                .secrets
                .iter()
                .map(Path::new)
                .filter(is_tracked)
                .map(|secret| surveyor.relative(secret).to_owned()),
        );
    }
    found
}

/// Git can look again into the submodules that the guard kept it out of, now that they have been reviewed.
pub fn release_submodules(
    surveyor: &Surveyor,
    before: &Snapshot,
    after: &Snapshot,
) -> io::Result<bool> {
    let is_reviewed = |path: &&OsString| {
        let listed = || surveyor.files.folder(path.as_ref()).and_then(|folder| entries(&folder));
        after.folders.contains_key(*path) || listed().is_ok_and(|listed| listed.is_empty())
    };
    let new = BTreeSet::from_iter(
        after.assumed.difference(&before.assumed).filter(is_reviewed).map(Path::new),
    );
    for [top, own, common] in
        after.checkouts.iter().filter(|[top, ..]| new.iter().any(|path| path.starts_with(top)))
    {
        let Some(mut index) =
            surveyor.tracked(own.as_ref(), common.as_ref()).parts.into_iter().next()
        else {
            continue;
        };
        index.assume_unchanged(false, |entry| new.contains(&*Path::new(top).join(entry.path())));
        if index.is_changed() {
            let path = Path::new(own).join("index");
            let old = surveyor.files.regular(&path).and_then(|old| old.metadata());
            old.and_then(|old| surveyor.files.replace_like(&path, &old, &index.into_bytes()))
                .map_err(at(&path))?;
        }
    }
    Ok(!new.is_empty())
}

/// `path` from the innermost folder around it that git would take for a repository.
fn relative_to_repository<'p>(snapshot: &Snapshot, path: &'p Path) -> Option<&'p Path> {
    let is_repository =
        |folder: &&Path| snapshot.folder(folder).is_some_and(|folder| folder.is_repository);
    path.strip_prefix(path.ancestors().skip(1).find(is_repository)?).ok()
}

/// Whether a config is laid out as git lays one out.
fn is_plain(config: &[u8]) -> bool {
    config.split(|byte| *byte == b'\n').all(|line| match line {
        [] => true,
        [b'[', inner @ .., b']'] => {
            !inner.iter().any(|byte| byte.is_ascii_control() || b"[]\\#;".contains(byte))
        }
        [b'\t', rest @ ..] => {
            !rest.iter().any(|byte| byte.is_ascii_control() || b"[]\\\"#;".contains(byte))
        }
        _ => false,
    })
}
