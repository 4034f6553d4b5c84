//! `keyfence init`: proposes a project's file from its remotes and lockfiles.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Write,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use keyfence_provider::ProviderSummary;
use serde::Deserialize;

use super::{
    file::{NAME, ProjectFile},
    project_here,
};
use crate::{
    client::Client,
    host::{Remote, Repository, embedded, person},
    inputs,
    launch::Place,
    output::{confirm, is_interactive, notice, say},
    provider,
};

/// How far beneath the top the parts of a project are looked for, and in how many folders.
const DEPTH: usize = 3;
const MOST_FOLDERS: usize = 2000;

const HEADING: &str =
    "# Options for `keyfence run` in this project. They count after `keyfence trust`.\n";
const EXAMPLES: &str = "
# host_ports: [5432]    # localhost:5432 inside is the host's
# publish: [3000]       # the host's localhost:3000 is the sandbox's
# read: [../shared-lib]
# env: [NODE_ENV=development]
";

#[derive(Args)]
pub struct Init {
    /// Write the file and trust it, without asking
    #[arg(long, short)]
    yes: bool,
}

/// `data/projects.yaml` explains these.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Known {
    files: BTreeMap<String, Vec<String>>,
    remotes: BTreeMap<String, Vec<String>>,
    skip: Vec<String>,
}

/// A file that has not been written yet.
pub struct Proposal {
    text: String,
    pub file: ProjectFile,
}

impl Init {
    pub fn run(self, client: &Client) -> Result<()> {
        let place = project_here()?;
        let path = place.project.join(NAME);
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists; edit it, and run `keyfence trust`",
            path.display()
        );
        let proposal = Proposal::new(client, &place)?;
        say!("{}", proposal.file.describe(client)?);
        let asks = !self.yes && is_interactive();
        ensure!(!asks || confirm("Write it and trust it?", true)?, "nothing was written");
        proposal.write(&place.project)?;
        if self.yes || asks {
            proposal.file.trust(client)?;
            say!("Wrote and trusted {NAME}.");
        } else {
            say!("Wrote {NAME}. It counts once you have run `keyfence trust`.");
        }
        Ok(())
    }
}

impl Proposal {
    pub fn new(client: &Client, place: &Place) -> Result<Self> {
        let known: Known = embedded(include_str!("../../data/projects.yaml"))?;
        let wanted = person::with_their_rights(|| Ok(known.providers_for(place)))?;
        let stored: Vec<ProviderSummary> = client.get("/providers")?;
        let mut lines = Vec::new();
        for (kind, reason) in wanted {
            let mut theirs = stored.iter().filter(|provider| provider.kind == kind);
            let name =
                match theirs.clone().find(|provider| provider.name == kind).or(theirs.next()) {
                    Some(provider) => Some(provider.name.as_str()),
                    None => inputs::are_at_hand(client, &provider::profile(client, kind)?)?
                        .then_some(kind),
                };
            lines.push(match name {
                Some(name) => format!("  - {name:8} # for {reason}\n"),
                None => {
                    notice(format_args!("'{kind}' is left out, since you have no credential for it; `keyfence provider create --type {kind}` asks for one"));
                    format!("  # - {kind:6} # for {reason}, once you have a credential\n")
                }
            });
        }
        let has_any = lines.iter().any(|line| line.starts_with("  -"));
        let text = format!(
            "{HEADING}{}providers:\n{}{}{EXAMPLES}",
            if has_any { "" } else { "# " },
            lines.concat(),
            person::with_their_rights(|| Ok(place.repository.as_ref().and_then(pushing)))?
                .unwrap_or_default(),
        );
        Ok(Self { file: ProjectFile::parse(&place.project, text.as_bytes())?, text })
    }

    pub fn write(&self, project: &Path) -> Result<()> {
        let path = project.join(NAME);
        let write = || fs::File::create_new(&path)?.write_all(self.text.as_bytes());
        person::with_their_rights(|| {
            write().with_context(|| format!("cannot write {}", path.display()))
        })
    }
}

impl Known {
    /// Each type of provider, with the reason. The reason is our own text, never the project's.
    fn providers_for(&self, place: &Place) -> Vec<(&str, String)> {
        let remotes =
            place.repository.as_ref().map(|repository| repository.remotes()).unwrap_or_default();
        let of_remotes = self.remotes.iter().filter_map(|(kind, hosts)| {
            let host = hosts
                .iter()
                .find(|host| remotes.iter().any(|url| host_of(url).eq_ignore_ascii_case(host)))?;
            Some((kind.as_str(), format!("the remote on {host}")))
        });
        let names = self.file_names(&place.project);
        let of_files = self.files.iter().filter_map(|(kind, files)| {
            Some((kind.as_str(), files.iter().find(|file| names.contains(file))?.clone()))
        });
        of_remotes.chain(of_files).collect()
    }

    fn file_names(&self, project: &Path) -> Vec<String> {
        let (mut level, mut names) = (vec![project.to_owned()], Vec::new());
        for _ in 0..=DEPTH {
            let folders = std::mem::take(&mut level).into_iter().take(MOST_FOLDERS);
            for entry in folders.flat_map(fs::read_dir).flatten().flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    names.push(name);
                } else if !name.starts_with('.') && !self.skip.contains(&name) {
                    level.push(entry.path());
                }
            }
        }
        names
    }
}

/// The line that allows every branch but the remotes' default, if there is a remote.
fn pushing(repository: &Repository) -> Option<String> {
    repository.remotes().iter().find_map(|address| Remote::parse(address))?;
    let is_plain = |name: &String| {
        !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_./+@".contains(c))
    };
    let mut defaults =
        BTreeSet::from_iter(repository.default_branches().into_iter().filter(is_plain));
    if defaults.is_empty() {
        defaults = ["main", "master"].map(String::from).into();
    }
    let left_out = String::from_iter(defaults.iter().map(|name| format!(", \"!{name}\"")));
    Some(format!("\npush: [\"**\"{left_out}] # every branch but the remote's default\n"))
}

/// Of a URL, or of git's `user@host:path`.
fn host_of(remote: &str) -> &str {
    let rest = remote.split_once("://").map_or(remote, |(_, rest)| rest);
    let authority = rest.split('/').next().unwrap_or(rest);
    let host = authority.rsplit('@').next().unwrap_or(authority);
    host.split(':').next().unwrap_or(host)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_remotes_host_is_found_in_each_spelling() {
        for remote in [
            "https://a:b@github.com/x/y.git",
            "git@github.com:x/y.git",
            "ssh://git@github.com:22/x/y",
        ] {
            assert_eq!(super::host_of(remote), "github.com");
        }
        assert_eq!(super::host_of("https://example.com/@github.com"), "example.com");
    }
}
