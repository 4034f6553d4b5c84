//! Finds the git repository around a folder, without running git or believing its files.
//!
//! A sandbox can rewrite a `.git` file to point anywhere. What it points to counts only if that is
//! git's own record of this very checkout, and points back.

use std::{
    ffi::OsStr,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use super::{data::small_file, person};

pub struct Repository {
    /// The top of the checkout.
    pub root: PathBuf,
    /// This checkout's own git folder, and the one that all of the repository's checkouts share.
    folders: Result<(PathBuf, PathBuf), String>,
}

impl Repository {
    /// `start` is a real path.
    pub fn around(start: &Path) -> Option<Self> {
        Self::top_of(start).map(|root| Self { root: root.to_owned(), folders: git_folders(root) })
    }

    pub fn top_of(start: &Path) -> Option<&Path> {
        let owner = start.metadata().ok()?.uid();
        let is_theirs = |folder: &&Path| {
            is_project(folder) && folder.metadata().is_ok_and(|found| found.uid() == owner)
        };
        start
            .ancestors()
            .take_while(is_theirs)
            .find(|folder| folder.join(".git").symlink_metadata().is_ok())
    }

    pub fn git_folder(&self) -> Option<&Path> {
        self.folders.as_ref().ok().map(|(own, _)| own.as_path())
    }

    /// The folder with the objects and refs, or why there is none that we believe in.
    pub fn common_folder(&self) -> Result<&Path, &str> {
        self.folders.as_ref().map(|(_, common)| common.as_path()).map_err(String::as_str)
    }

    /// The `.git` file of each linked worktree. Git takes one that it cannot see for deleted.
    pub fn worktree_links(&self) -> Vec<PathBuf> {
        let records =
            self.common_folder().ok().and_then(|common| common.join("worktrees").read_dir().ok());
        let link_of = |record: PathBuf| {
            let link = pointer(&record.join("gitdir"), "")?;
            (link.ends_with(".git") && pointer(&link, "gitdir: ")? == record).then_some(link)
        };
        records
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|record| link_of(record.path()))
            .collect()
    }

    /// The addresses of its remotes, as a sandbox may have left them.
    pub fn remotes(&self) -> Vec<String> {
        let Some(config) = self.config() else { return Vec::new() };
        let sections = config.sections_by_name("remote").into_iter().flatten();
        let urls =
            sections.flat_map(|remote| [remote.values("url"), remote.values("pushurl")].concat());
        urls.map(|url| url.to_string()).collect()
    }

    /// The branch that each remote's `HEAD` last named, as a sandbox may have left it.
    pub fn default_branches(&self) -> Vec<String> {
        let remotes = self
            .common_folder()
            .ok()
            .and_then(|common| common.join("refs/remotes").read_dir().ok());
        let default_of = |remote: std::fs::DirEntry| {
            let head = String::from_utf8(small_file(&remote.path().join("HEAD"))?).ok()?;
            let prefix = format!("ref: refs/remotes/{}/", remote.file_name().to_str()?);
            Some(head.trim_end().strip_prefix(&prefix)?.to_owned())
        };
        remotes.into_iter().flatten().flatten().filter_map(default_of).collect()
    }

    /// Its own settings, as a sandbox may have left them.
    pub(super) fn config(&self) -> Option<gix_config::File> {
        config_of(self.common_folder().ok()?)
    }
}

/// Whether a real path could be a project, rather than a home or a folder that everyone shares.
pub fn is_project(folder: &Path) -> bool {
    const STICKY: u32 = 0o1000;
    let homes =
        [person::own_home(), "/home".into()].map(|home| home.canonicalize().unwrap_or(home));
    let [_, all_homes] = &homes;
    folder.parent().is_some_and(|parent| parent != all_homes)
        && !homes.iter().any(|home| home.starts_with(folder))
        && folder.metadata().is_ok_and(|found| found.mode() & STICKY == 0)
}

fn git_folders(root: &Path) -> Result<(PathBuf, PathBuf), String> {
    let entry = root.join(".git");
    let target = match entry.symlink_metadata().is_ok_and(|found| found.is_file()) {
        true => pointer(&entry, "gitdir: "),
        false => entry.canonicalize().ok(),
    };
    let own = target.ok_or_else(|| format!("{} leads to no repository", entry.display()))?;
    if own.starts_with(root) {
        return Ok((own.clone(), own));
    }
    let is_repository = |folder: &&Path| {
        is_project(folder) && folder.join("objects").is_dir() && folder.join("HEAD").is_file()
    };
    let of_worktree =
        own.parent().filter(|parent| parent.ends_with("worktrees")).and_then(Path::parent);
    let of_worktree =
        of_worktree.filter(|_| pointer(&own.join("gitdir"), "").as_ref() == Some(&entry));
    let of_submodule = || {
        let checkout = config_of(&own)?.string("core.worktree")?;
        (own.join(OsStr::from_bytes(&checkout)).canonicalize().ok()? == root)
            .then_some(own.as_path())
    };
    match of_worktree.or_else(of_submodule).filter(is_repository) {
        Some(common) => Ok((own.clone(), common.to_owned())),
        None => Err(format!(
            "{} points to {}, which does not point back, so a sandbox may have written it. If it is right, \
             add --write with that folder",
            entry.display(),
            own.display()
        )),
    }
}

/// The real path that one of git's one-line files names after `prefix`.
fn pointer(file: &Path, prefix: &str) -> Option<PathBuf> {
    let content = small_file(file)?;
    let named = OsStr::from_bytes(content.strip_prefix(prefix.as_bytes())?.trim_ascii_end());
    file.parent()?.join(named).canonicalize().ok()
}

fn config_of(git_folder: &Path) -> Option<gix_config::File> {
    let (bytes, source) = (small_file(&git_folder.join("config"))?, gix_config::Source::Local);
    gix_config::File::from_bytes_no_includes(
        &bytes,
        gix_config::file::Metadata::from(source),
        Default::default(),
    )
    .ok()
}
