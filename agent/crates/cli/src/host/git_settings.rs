//! Brings the user's global git settings into a sandbox, less all that holds or fetches a secret.
//!
//! They stand at the level of the system's, so whatever is set inside wins.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use gix_config::{
    File, Source,
    file::{Metadata, includes, init},
};
use keyfence_provider::profile::expand_home;
use keyfence_sandbox::protocol::Content;
use serde::Deserialize;

use super::{Globs, Repository, Sharing, data::small_file, embedded, person};

pub(super) const FOLDER: &str = "/run/git";
/// Git cannot see the worktrees that the host adds while a sandbox runs.
const PREAMBLE: &str =
    "[include]\n\tpath = /etc/gitconfig\n\tpath = signing\n[gc]\n\tworktreePruneExpire = never\n";
/// No word is this long, but a token is.
const TOKEN_LENGTH: usize = 24;

/// `data/git.yaml` explains these.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Known {
    identity: Globs,
    everyday: Globs,
    files: BTreeMap<String, Option<String>>,
    suspicious: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Identity,
    Everyday,
}

/// SSH remotes on the `forges` go over HTTPS, where a provider adds the token.
pub fn add(
    sharing: &mut Sharing,
    repository: Option<&Repository>,
    extent: Extent,
    forges: &BTreeSet<&str>,
) -> Result<()> {
    let known: Known = embedded(include_str!("../../data/git.yaml"))?;
    let settings = settings_folder(&sharing.home);
    let theirs = read(&sharing.home, repository).unwrap_or_else(|error| {
        sharing.added.notices.push(format!("your git settings stay outside: {error:#}"));
        File::default()
    });

    let mut ours = File::default();
    let mut files: BTreeMap<&str, Option<PathBuf>> = known
        .files
        .iter()
        .map(|(key, name)| (key.as_str(), name.as_ref().map(|name| settings.join(name))))
        .collect();
    for section in theirs.sections() {
        let (name, subsection) =
            (section.header().name().to_string(), section.header().subsection_name());
        let mut keys = Vec::from_iter(section.value_names().map(|key| key.to_lowercase()));
        keys.sort();
        keys.dedup();
        for key in keys {
            let parts =
                [Some(name.to_lowercase()), subsection.map(ToString::to_string), Some(key.clone())];
            let full = Vec::from_iter(parts.into_iter().flatten()).join(".");
            let values = match section.value_implicit(&key) {
                Some(None) => vec!["true".into()],
                _ => section.values(&key),
            };
            for value in values {
                let is_everyday =
                    || known.everyday.matches(&full) && !known.looks_secret(&value.to_string());
                if known.identity.matches(&full) || extent == Extent::Everyday && is_everyday() {
                    ours.section_mut_or_create_new(&name, subsection)?.push(&key, &value)?;
                } else if let Some(file) = files.get_mut(full.as_str()) {
                    // Whoever can write the setting chooses which file we copy.
                    let is_theirs = section
                        .meta()
                        .path
                        .as_ref()
                        .is_some_and(|origin| sharing.exposed.spares(origin));
                    *file = is_theirs.then(|| {
                        expand_home(&OsStr::from_bytes(&value).to_string_lossy(), &sharing.home)
                    });
                }
            }
        }
    }
    for (key, file) in files.into_iter().filter(|_| extent == Extent::Everyday) {
        if let Some(content) = file.and_then(|file| sharing.content(&file)) {
            let copy = format!("{FOLDER}/{key}");
            ours.set_raw_value(key, copy.as_str())?;
            sharing.added.furnish(copy, Content::Bytes(content));
        }
    }
    for host in forges {
        let mut section =
            ours.section_mut_or_create_new("url", format!("https://{host}/").as_str())?;
        for remote in [format!("git@{host}:"), format!("ssh://git@{host}/")] {
            section.push("insteadOf", remote.as_str())?;
        }
    }
    if !ours.is_void() || repository.is_some() {
        let config = Path::new(FOLDER).join("config");
        sharing.added.set("GIT_CONFIG_SYSTEM", &config);
        sharing
            .added
            .furnish(config, Content::Bytes([PREAMBLE.as_bytes(), &ours.to_bstring()].concat()));
    }
    Ok(())
}

/// The user's global ignore rules, and their global folder of hooks.
pub fn excludes_and_hooks(repository: Option<&Repository>) -> (Vec<u8>, Option<PathBuf>) {
    let home = person::own_home();
    let settings = settings_folder(&home);
    let theirs = read(&home, repository).unwrap_or_default();
    let path = |key| Some(expand_home(&theirs.string(key)?.to_string(), &home));
    let excludes = path("core.excludesFile").unwrap_or_else(|| settings.join("ignore"));
    (small_file(&excludes).unwrap_or_default(), path("core.hooksPath"))
}

fn settings_folder(home: &Path) -> PathBuf {
    let named = person::variable("XDG_CONFIG_HOME").map(PathBuf::from);
    named.filter(|path| path.is_absolute()).unwrap_or_else(|| home.join(".config")).join("git")
}

/// The global files with what they include for this repository.
pub(super) fn read(home: &Path, repository: Option<&Repository>) -> Result<File> {
    let paths = match person::variable("GIT_CONFIG_GLOBAL") {
        Some(named) => vec![named.into()],
        None => vec![settings_folder(home).join("config"), home.join(".gitconfig")],
    };
    let mut all = File::default();
    for (bytes, path) in paths.iter().filter_map(|path| Some((small_file(path)?, path))) {
        let file = File::from_bytes_no_includes(
            &bytes,
            Metadata::from(Source::User).at(path),
            Default::default(),
        );
        all.append(file.with_context(|| format!("cannot parse {}", path.display()))?)?;
    }
    // An include can depend on the remotes.
    for url in repository.filter(|_| !all.is_void()).map(Repository::remotes).unwrap_or_default() {
        all.new_section("remote", Some("any".into()))?.push("url", url.as_str())?;
    }
    let context = includes::conditional::Context {
        git_dir: repository.and_then(Repository::git_folder),
        branch_name: None,
    };
    let includes = includes::Options {
        conditional: context,
        err_on_missing_config_path: false,
        ..includes::Options::follow_without_conditional(Some(home))
    };
    all.resolve_includes(init::Options { includes, ignore_io_errors: true, ..Default::default() })?;
    Ok(all)
}

impl Known {
    fn looks_secret(&self, value: &str) -> bool {
        let lower = value.to_lowercase();
        let has_login =
            |url: &str| url.split(['/', ' ']).next().is_some_and(|host| host.contains('@'));
        self.suspicious.iter().any(|word| lower.contains(word))
            || value.split("://").skip(1).any(has_login)
            || value
                .split(|c: char| !c.is_ascii_alphanumeric())
                .any(|word| word.len() >= TOKEN_LENGTH)
    }
}
