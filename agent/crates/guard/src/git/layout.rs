//! What a path in a repository's own folder is, and so what becomes of a sandbox's writes to it.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::rules::Rules;

/// All of a bare repository that git takes commands from.
pub const OF_BARE_REPOSITORY: [&str; 4] = ["commondir", "config", "config.worktree", "hooks"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// They go to the host.
    Shared,
    /// They stay in the sandbox, and the host gets their harmless part.
    Screened(Kind),
    /// The lock of a screened file. The host gets an empty one. Git renames a lock into place, so the
    /// host's own must stay out of reach.
    Lock,
    /// They stay in the sandbox.
    Private,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Config,
    Head,
    Index,
    /// The steps of a rebase.
    Todo,
    /// Where the objects, the config and the hooks are.
    CommonFolder,
    /// A checkout's `.git`.
    Pointer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Main,
    Submodule,
    /// The record of a linked worktree.
    Worktree,
    /// Beneath `modules`, and in no repository yet.
    Unborn,
}

/// A path, split at the innermost git folder around it.
#[derive(Debug)]
pub struct Spot {
    pub folder: PathBuf,
    pub role: Role,
    pub inner: PathBuf,
}

impl Spot {
    /// `has_head` says whether a folder has a `HEAD`, which alone tells where a submodule's name ends.
    pub fn of(main: &Path, path: &Path, has_head: impl Fn(&Path) -> bool) -> Self {
        let (mut folder, mut role) = (main.to_owned(), Role::Main);
        loop {
            let inner = path.strip_prefix(&folder).unwrap_or(path).to_owned();
            let mut names = inner.iter();
            let deeper = match (names.next(), names.next()) {
                (Some(first), Some(name)) if first == "worktrees" && role != Role::Worktree => {
                    Some((folder.join(first).join(name), Role::Worktree))
                }
                (Some(first), Some(_)) if first == "modules" => {
                    let modules = folder.join(first);
                    let beneath = path.ancestors().take_while(|above| *above != modules);
                    let outermost = beneath.filter(|above| has_head(above)).last();
                    let Some(module) = outermost else {
                        return Self { folder, role: Role::Unborn, inner };
                    };
                    Some((module.to_owned(), Role::Submodule))
                }
                _ => None,
            };
            let Some(deeper) = deeper else { return Self { folder, role, inner } };
            (folder, role) = deeper;
        }
    }

    /// The folder that has the config.
    pub fn common(&self) -> &Path {
        let up = if self.role == Role::Worktree { 2 } else { 0 };
        self.folder.ancestors().nth(up).unwrap_or(&self.folder)
    }

    pub fn treatment(&self, rules: &Rules) -> Treatment {
        if self.role == Role::Unborn {
            let is_head = self.inner.ends_with("HEAD");
            return if is_head { Treatment::Screened(Kind::Head) } else { Treatment::Private };
        }
        let inner = self.inner.as_os_str().as_bytes();
        let unlocked = inner.strip_suffix(b".lock");
        let name = unlocked.unwrap_or(inner);
        let kind = match name {
            b"config" => Kind::Config,
            b"HEAD" => Kind::Head,
            b"index" => Kind::Index,
            _ if name.strip_prefix(b"sharedindex.").is_some_and(is_hex) => Kind::Index,
            b"rebase-merge/git-rebase-todo" => Kind::Todo,
            b"commondir" => Kind::CommonFolder,
            b"gitdir" | b"locked" if self.role == Role::Worktree => return Treatment::Shared,
            _ if rules.shared.matches(name)
                && !rules.private.matches(name.to_ascii_lowercase()) =>
            {
                return Treatment::Shared;
            }
            _ => return Treatment::Private,
        };
        if unlocked.is_some() { Treatment::Lock } else { Treatment::Screened(kind) }
    }

    /// Whether git would not take the folder for a repository without this. It would then look for one
    /// among the project's own files.
    pub fn is_vital(&self) -> bool {
        self.role != Role::Worktree
            && ["HEAD", "objects", "refs"].iter().any(|name| self.inner == Path::new(name))
    }

    /// Whether making this would help a folder of shared files to pass for a repository, whose config and
    /// hooks nobody has judged. That takes a `commondir`, or `objects` beside `refs`.
    pub fn would_nest(&self, has_sibling: impl Fn(&str) -> bool) -> bool {
        const OWN: [&str; 4] = ["commondir", "objects", "refs", "lfs/objects"];
        if self.role == Role::Unborn || OWN.iter().any(|own| self.inner == Path::new(own)) {
            return false;
        }
        let is_named =
            |name| self.inner.file_name().is_some_and(|own| own.eq_ignore_ascii_case(name));
        let may_be_a_branch = ["refs", "logs/refs", "lfs/cache/locks/refs"]
            .iter()
            .any(|top| self.inner.starts_with(top));
        // Where the host's git may add the other later, it makes no difference that it is not there yet.
        let is_beside_objects =
            || self.inner.parent() == Some("lfs".as_ref()) || has_sibling("objects");
        is_named("commondir")
            || is_named("objects") && (!may_be_a_branch || has_sibling("refs"))
            || is_named("refs") && is_beside_objects()
    }

    /// Whether it belongs to one checkout alone, and to none for which `is_ours` holds.
    pub fn is_anothers(&self, is_ours: impl Fn(&Path) -> bool) -> bool {
        const COMMON: &str = "config gc hooks info lfs logs modules objects packed-refs refs reftable \
                              rr-cache shallow worktrees";
        let first = self.inner.iter().next().and_then(|name| Path::new(name).file_prefix());
        let is_common = first.is_none_or(|first| COMMON.split(' ').any(|name| first == name));
        let is_of_one = match self.role {
            Role::Worktree => true,
            Role::Main => !is_common || self.inner == Path::new("logs/HEAD"),
            Role::Submodule | Role::Unborn => false,
        };
        is_of_one && !is_ours(&self.folder)
    }

    /// Whether it is a note of work under way, rather than something that the user has set up.
    pub fn is_transient(&self) -> bool {
        let is_under = |name: &&str| self.inner.starts_with(name);
        self.role == Role::Worktree
            || ["index", "rebase-apply", "rebase-merge", "sequencer"].iter().any(is_under)
            || [&b"sharedindex."[..], b"BISECT_", b"MERGE_"]
                .iter()
                .any(|start| self.inner.as_os_str().as_bytes().starts_with(start))
    }
}

fn is_hex(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_hexdigit)
}

#[cfg(test)]
mod tests {
    use super::{Kind::*, Treatment::*, *};

    #[test]
    fn only_what_is_known_to_be_data_is_shared() {
        let rules = Rules::load().unwrap();
        let heads = [
            "/g/modules/lib/objects",
            "/g/modules/lib/objects/logs",
            "/g/modules/a",
            "/g/modules/a/modules/b",
        ];
        for (path, expected) in [
            ("refs/heads/config", Shared),
            ("ORIG_HEAD.lock", Shared),
            ("objects/pack/a.pack", Shared),
            ("rebase-merge/done", Shared),
            ("worktrees/w/gitdir", Shared),
            ("modules/lib/objects/refs/heads/main", Shared),
            ("config", Screened(Config)),
            ("modules/lib/objects/config", Screened(Config)),
            ("modules/a/modules/b/index", Screened(Index)),
            ("modules/new/HEAD", Screened(Head)),
            ("worktrees/w/commondir", Screened(CommonFolder)),
            ("rebase-merge/git-rebase-todo", Screened(Todo)),
            ("config.lock", Lock),
            ("worktrees/w/HEAD.lock", Lock),
            ("CONFIG", Private),
            ("hooks/pre-commit", Private),
            ("hooks/ORIG_HEAD", Private),
            ("config.worktree", Private),
            ("info/attributes", Private),
            ("objects/info/alternates", Private),
            ("objects/info/Alternates.lock", Private),
            ("rebase-merge/strategy", Private),
            ("remotes/origin", Private),
            ("worktrees/w/config.worktree", Private),
            ("worktrees/w/modules/x/config", Private),
            ("modules/a/hooks/post-checkout", Private),
            ("modules/new/refs/config", Private),
            ("something-of-a-later-git", Private),
        ] {
            let has_head = |folder: &Path| heads.iter().any(|head| folder == Path::new(head));
            let spot = Spot::of("/g".as_ref(), &Path::new("/g").join(path), has_head);
            assert_eq!(spot.treatment(&rules), expected, "{path}");
        }
    }
}
