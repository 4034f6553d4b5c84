//! The rules for a project's own remotes, from `--push`, `--force-push` and a provider for SSH.

use std::collections::BTreeSet;

use anyhow::Result;
use keyfence_api::GIT_ENTRY;
use keyfence_policy::{AllowRule, Endpoint, Entry, GitOperation, Pattern, Protocol, Rule};

use super::{branches::Branches, options::Options};
use crate::host::{Additions, Remote};

const HTTPS: u16 = 443;

/// `own` are the user's remotes and `others` the rest. SSH to one of the `forges` goes over HTTPS.
pub fn add(
    added: &mut Additions,
    options: &Options,
    (own, others): (Vec<Remote>, Vec<Remote>),
    forges: &BTreeSet<&str>,
    has_keys: bool,
) -> Result<()> {
    let is_wanted = |remote: &&Remote| options.pushes() || remote.is_ssh();
    added.notices.extend(others.iter().filter(is_wanted).map(|remote| {
        format!(
            "the remote {remote} is left out of the git rules, since a sandbox could have added it; if it is \
             yours, run `keyfence trust --remotes`"
        )
    }));
    if options.pushes() && own.is_empty() && others.is_empty() {
        added
            .notices
            .push("nothing may be pushed, since there is no remote over HTTPS or SSH".into());
    }
    let mut endpoints = Vec::new();
    for remote in own.iter().filter(is_wanted) {
        let is_rewritten =
            remote.is_ssh() && remote.port == 22 && forges.contains(remote.host.as_str());
        if remote.is_ssh() && !is_rewritten && !has_keys {
            added.notices.push(format!("git cannot log in to {remote}; add --provider ssh"));
        }
        endpoints.push(endpoint(remote, if is_rewritten { HTTPS } else { remote.port }, options)?);
    }
    if !endpoints.is_empty() {
        let theirs = added.commands.iter().filter_map(|folder| folder.to_str());
        let folders = BTreeSet::from_iter(["/usr/bin", "/usr/local/bin"].into_iter().chain(theirs));
        let binaries =
            folders.into_iter().filter_map(|folder| format!("{folder}/git").parse().ok());
        let entry = Entry { endpoints, binaries: binaries.collect(), ..Entry::default() };
        added.entries.insert(GIT_ENTRY.to_owned(), entry);
    }
    Ok(())
}

fn endpoint(remote: &Remote, port: u16, options: &Options) -> Result<Endpoint> {
    let repository = Pattern::exactly(&remote.repository)?;
    let mut endpoint = Endpoint::new(remote.host.clone(), port);
    endpoint.protocol = Some(Protocol::Git);
    endpoint
        .rules
        .push(AllowRule { allow: Rule::git(repository.clone(), GitOperation::Fetch, None) });
    for (operation, listed) in
        [(GitOperation::Push, &options.push), (GitOperation::Force, &options.force_push)]
    {
        for branches in last_words(listed) {
            let rule = Rule::git(repository.clone(), operation, Some(branches.refs()?));
            match branches.are_left_out() {
                true => endpoint.deny_rules.push(rule),
                false => endpoint.rules.push(AllowRule { allow: rule }),
            }
        }
    }
    Ok(endpoint)
}

/// Of two mentions of a glob the later wins, so that `--push main` undoes a file's `!main`.
fn last_words(listed: &[Branches]) -> impl Iterator<Item = &Branches> {
    listed.iter().enumerate().filter_map(|(index, branches)| {
        let mut later = listed.iter().skip(index + 1);
        later.all(|other| other.refs().ok() != branches.refs().ok()).then_some(branches)
    })
}
