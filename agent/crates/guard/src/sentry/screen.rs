//! Decides what the host gets of a file that git takes commands from, and what a sandbox gets of the host's.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::Shared;
use crate::{
    files::{entries, if_there},
    git::{
        config::Config,
        index::{Entry, Index},
        layout::{Kind, Role, Spot},
        rules::Rules,
        small,
    },
    known::exactly,
};

/// More than the index of any repository.
pub const MOST_BYTES: u64 = 1 << 30;

pub enum Verdict {
    /// The host gets this.
    Publish(Vec<u8>),
    /// The host's file stays as it is.
    Keep,
    /// So does the sandbox's, and the write fails.
    Refuse(String),
}

pub struct Screen {
    shared: Arc<Shared>,
    pub rules: Rules,
    /// For each config, the URLs that this sandbox has put there.
    added: HashMap<PathBuf, BTreeSet<String>>,
}

impl Screen {
    pub fn new(shared: Arc<Shared>) -> io::Result<Self> {
        Ok(Self { shared, rules: Rules::load()?, added: HashMap::new() })
    }

    fn hosts(&self, path: &Path) -> io::Result<Vec<u8>> {
        if_there(self.shared.view.read(path, MOST_BYTES)).map(Option::unwrap_or_default)
    }

    fn hosts_config(&self, path: &Path) -> io::Result<Config> {
        Config::parse(&self.hosts(path)?).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// The host's config without its secrets.
    pub fn config_for_sandbox(&self, path: &Path) -> io::Result<Config> {
        let shown = self.hosts_config(path)?.without_secrets(&self.rules);
        shown.ok_or(io::ErrorKind::InvalidData.into())
    }

    /// The host's `info/exclude`, and the secrets too: `git add .` would stop at one that it cannot read.
    pub fn excludes_for_sandbox(&self, path: &Path, spot: &Spot) -> io::Result<Vec<u8>> {
        let (mut excludes, hidden) = (self.hosts(path)?, self.shared.hidden.lock());
        let checkout = self.shared.guard.checkouts.iter().find(|each| each.common == spot.folder);
        for secret in hidden.iter().filter_map(|secret| secret.strip_prefix(&checkout?.top).ok()) {
            excludes.extend([b"\n", &*exactly(secret), b"\n"].concat());
        }
        Ok(excludes)
    }

    pub fn judge(
        &mut self,
        path: &Path,
        spot: &Spot,
        kind: Kind,
        content: Vec<u8>,
    ) -> io::Result<Verdict> {
        let publish_if = |is_harmless, content| {
            if is_harmless { Verdict::Publish(content) } else { Verdict::Keep }
        };
        Ok(match kind {
            Kind::Config => self.config(path, spot, &content)?,
            Kind::Index => self.index(path, spot, content)?,
            Kind::Head if !small::is_head(&content) => Verdict::Refuse("it names no commit".into()),
            // Files that are there already would have been judged as something else.
            Kind::Head => publish_if(
                spot.role != Role::Unborn || self.is_blank(path.parent().unwrap_or(path), true),
                content,
            ),
            Kind::CommonFolder => {
                publish_if(spot.role == Role::Worktree && content == b"../..\n", content)
            }
            Kind::Pointer => {
                publish_if(spot.role == Role::Submodule && spot.inner == Path::new(""), content)
            }
            Kind::Todo => Verdict::Publish(small::without_commands(&content)),
        })
    }

    fn config(&mut self, path: &Path, spot: &Spot, content: &[u8]) -> io::Result<Verdict> {
        let (hosts, added) =
            (self.hosts_config(path)?, self.added.entry(path.to_owned()).or_default());
        let Some(theirs) = Config::parse(content) else { return Ok(Verdict::Keep) };
        let Some((merged, refused)) = hosts.clone().with_harmless(&theirs, &self.rules, added)
        else {
            return Ok(Verdict::Keep);
        };
        // Git writes these by itself, and does without them.
        let is_gits_own = |name: &String| {
            self.rules.settings.format.matches(name)
                || spot.role == Role::Submodule && name == "core.worktree"
        };
        for name in refused.iter().filter(|name| !is_gits_own(name)) {
            let file = self.shared.relative(path).display();
            self.shared.note(match theirs.last_value(name) {
                Some(value) => format!("the setting {name} = {value:.80} in {file}"),
                None => format!("the removal of {name} from {file}"),
            });
        }
        Ok(if merged.says_the_same_as(&hosts) {
            Verdict::Keep
        } else {
            Verdict::Publish(merged.to_bytes())
        })
    }

    fn index(&self, path: &Path, spot: &Spot, content: Vec<u8>) -> io::Result<Verdict> {
        let hash = self.hosts_config(&spot.common().join("config"))?.hash();
        let Some(mut index) = Index::parse(content, hash) else {
            return Ok(Verdict::Refuse("it is damaged".into()));
        };
        if let Some(entry) = index.oddity() {
            return Ok(Verdict::Refuse(format!("it lists {}", entry.path().display())));
        }
        let guard = &self.shared.guard;
        let top =
            guard.checkouts.iter().find(|each| each.own == spot.folder).map(|each| &*each.top);

        let is_guarded = |entry: Entry| {
            let mut guarded = guard.checkouts.iter().map(|each| &each.top).chain(&guard.vacant);
            top.is_some_and(|top| {
                !entry.name.is_empty() && guarded.any(|folder| *folder == top.join(entry.path()))
            })
        };

        // At its next checkout the host's git would overwrite the secret, or the folder that holds it.
        let hidden = self.shared.hidden.lock().clone();
        for secret in hidden.iter().filter_map(|secret| secret.strip_prefix(top?).ok()) {
            let claims = |index: &Index| {
                let at = |path: &Path| {
                    index
                        .find(path.as_os_str().as_encoded_bytes())
                        .filter(|_| path != Path::new(""))
                };
                let mut over = secret.ancestors().filter_map(at);
                over.any(|entry| !(entry.is_submodule() && is_guarded(entry)))
                    || index.has_beneath(secret.as_os_str().as_encoded_bytes())
            };
            if claims(&index)
                && !Index::parse(self.hosts(path)?, hash).is_some_and(|old| claims(&old))
            {
                return Ok(Verdict::Refuse(format!("it adds the secret {}", secret.display())));
            }
        }

        // `git status` runs git in each submodule, with that submodule's config.
        index.assume_unchanged(true, |entry| !is_guarded(entry));
        Ok(Verdict::Publish(index.into_bytes()))
    }

    /// Whether a folder has no more than `git init` makes before its `HEAD`: folders, with no repository's
    /// among them.
    fn is_blank(&self, folder: &Path, is_top: bool) -> bool {
        let listed = self.shared.view.folder(folder).and_then(|folder| entries(&folder));
        listed.is_ok_and(|listed| {
            listed.iter().all(|(name, _)| {
                let is_a_repositorys = ["objects", "refs", "commondir"]
                    .iter()
                    .any(|own| name.eq_ignore_ascii_case(own));
                (is_top || !is_a_repositorys) && self.is_blank(&folder.join(name), false)
            })
        })
    }
}
