//! `keyfence init`: proposes a project's file from its remotes and lockfiles.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use keyfence_provider::ProviderSummary;
use serde::Deserialize;

use super::{
    file::{NAME, ProjectFile},
    keys, project_here,
    registries::{Found, Registries},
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
    /// Write the file and trust it, and make providers from the keys in dotenv files, without asking
    #[arg(long, short)]
    yes: bool,
}

/// `data/projects.yaml` explains these.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Known {
    files: BTreeMap<String, Vec<String>>,
    registries: BTreeMap<String, Registries>,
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
        let of_keys = keys::offer(client, &place, self.yes)?;
        if path.symlink_metadata().is_ok() {
            ensure!(
                !of_keys.is_empty(),
                "{} exists; edit it, and run `keyfence trust`",
                path.display()
            );
            let names = Vec::from_iter(of_keys.into_iter().map(|(_, name)| name)).join(", ");
            say!("{NAME} exists. See that its `providers` has {names}, and run `keyfence trust`.");
            return Ok(());
        }
        let proposal = Proposal::new(client, &place, &of_keys)?;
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
    /// `of_keys` are the types and names of the providers that hold the project's own keys.
    pub fn new(client: &Client, place: &Place, of_keys: &[(String, String)]) -> Result<Self> {
        let known: Known = embedded(include_str!("../../data/projects.yaml"))?;
        let (wanted, registries) = person::with_their_rights(|| {
            let files = known.files_in(&place.project);
            let found = known.registries.iter().map(|(kind, of)| (&**kind, of.named_in(&files)));
            Ok((known.providers_for(place, &files), BTreeMap::from_iter(found)))
        })?;
        let stored: Vec<ProviderSummary> = client.get("/providers")?;
        let mut lines = Vec::from_iter(
            of_keys.iter().map(|(_, name)| format!("  - {name:8} # for the key in the project\n")),
        );
        for (kind, reason) in
            wanted.into_iter().filter(|(kind, _)| !of_keys.iter().any(|(other, _)| other == kind))
        {
            let found = registries.get(kind).filter(|found| !found.private.is_empty());
            lines.extend(found.iter().flat_map(|found| private_lines(kind, found, &stored)));
            if found.is_some_and(Found::has_mirror) {
                continue;
            }
            let is_general = |provider: &&ProviderSummary| {
                let has = |key: &str| provider.config.contains_key(key);
                !(has("default") || has("host") && found.is_some())
            };
            let mut theirs = stored.iter().filter(|p| p.kind == kind).filter(is_general);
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

/// A file's word is never enough to send a token somewhere, so only stored providers are proposed.
fn private_lines(kind: &str, found: &Found, stored: &[ProviderSummary]) -> Vec<String> {
    let line = |(host, path): (&String, &Vec<String>)| {
        let port = if host.contains(':') { "" } else { ":443" };
        let is_there = |provider: &&ProviderSummary| {
            let mut places =
                provider.profile.endpoints.iter().map(|at| at.address.split('/').next());
            provider.kind == kind && places.any(|place| place == Some(&format!("{host}{port}")))
        };
        if let Some(provider) = stored.iter().find(is_there) {
            return format!("  - {:8} # for packages from {host}\n", provider.name);
        }
        let name = format!("{kind}-{:.50}", host.replace([':', '%'], "-"));
        let url = [std::slice::from_ref(host), path].concat().join("/");
        let beside = if found.has_mirror() { "" } else { " --config default=false" };
        notice(format_args!(
            "packages come from {host}. If you trust it with your credential, run `keyfence provider \
             create --type {kind} --name {name} --config host={url}{beside} --from-existing`, and list \
             '{name}' in {NAME}"
        ));
        format!("  # - {name} # for packages from {host}, once you have created it\n")
    };
    found.private.iter().map(line).collect()
}

impl Known {
    /// Each type of provider, with the reason. The reason is our own text, never the project's.
    fn providers_for(&self, place: &Place, paths: &[PathBuf]) -> Vec<(&str, String)> {
        let remotes =
            place.repository.as_ref().map(|repository| repository.remotes()).unwrap_or_default();
        let of_remotes = self.remotes.iter().filter_map(|(kind, hosts)| {
            let host = hosts
                .iter()
                .find(|host| remotes.iter().any(|url| host_of(url).eq_ignore_ascii_case(host)))?;
            Some((kind.as_str(), format!("the remote on {host}")))
        });
        let is_on_forge =
            |remote: &Remote| self.remotes.values().flatten().any(|host| remote.host.matches(host));
        let mut parsed = remotes.iter().filter_map(|address| Remote::parse(address));
        let needs_keys = parsed.any(|remote| remote.is_ssh() && !is_on_forge(&remote));
        let of_ssh = needs_keys.then(|| ("ssh", "a remote over SSH".to_owned()));
        let has = |name: &&String| paths.iter().any(|path| path.ends_with(name));
        let of_files = self
            .files
            .iter()
            .filter_map(|(kind, files)| Some((kind.as_str(), files.iter().find(has)?.clone())));
        of_remotes.chain(of_ssh).chain(of_files).collect()
    }

    fn files_in(&self, project: &Path) -> Vec<PathBuf> {
        let (mut level, mut files) = (vec![project.to_owned()], Vec::new());
        for _ in 0..=DEPTH {
            let folders = std::mem::take(&mut level).into_iter().take(MOST_FOLDERS);
            for entry in folders.flat_map(fs::read_dir).flatten().flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    files.push(entry.path());
                } else if !name.starts_with('.') && !self.skip.contains(&name) {
                    level.push(entry.path());
                }
            }
        }
        files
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
