//! Chooses the provider for a coding agent.

use std::path::Path;

use anyhow::{Context, Result, bail};
use keyfence_provider::{Profile, ProfileSummary, ProviderSummary};

use crate::{
    client::Client,
    host::person,
    inputs,
    known::Known,
    output::{escaped_lines, is_interactive},
    provider,
};

/// The name of a provider or of a type, if `command` is an agent for which `given` has none. In order:
/// a stored provider, a key in the environment, a login, and what the user chooses.
pub fn provider_for(
    client: &Client,
    known: &Known,
    command: &Path,
    given: &[String],
    may_ask: bool,
) -> Result<Option<String>> {
    let is_its = |profile: &ProfileSummary| {
        profile.agent.as_ref().is_some_and(|agent| command.ends_with(&agent.command))
    };
    let mut kinds = Vec::from_iter(known.types.iter().filter(|kind| is_its(kind)).cloned());
    if kinds.is_empty() || given.iter().any(|provider| known.profile(provider).is_some_and(is_its))
    {
        return Ok(None);
    }
    let stored = &known.stored;
    let switch = |kind: &ProfileSummary| kind.agent.as_ref()?.chosen_by.clone();
    let is_chosen = |kind: &ProfileSummary| {
        let value = switch(kind).and_then(|name| person::variable(&name)).unwrap_or_default();
        ["1", "true", "yes", "on"].contains(&value.trim().to_lowercase().as_str())
    };
    if let Some(kind) = kinds.iter().find(|kind| is_chosen(kind)) {
        let stored = among_stored(std::slice::from_ref(kind), stored)?;
        return Ok(Some(stored.unwrap_or_else(|| kind.id.clone())));
    }
    if let Some(name) = among_stored(&kinds, stored)? {
        return Ok(Some(name));
    }
    // Having a cloud's keys is no sign that the agent should spend them.
    kinds.retain(|kind| switch(kind).is_none());

    let profiles =
        kinds.iter().map(|kind| provider::profile(client, &kind.id)).collect::<Result<Vec<_>>>()?;
    for profile in &profiles {
        if inputs::are_at_hand(client, profile)? {
            return Ok(Some(profile.id.clone()));
        }
    }
    let name = command.display();
    if !may_ask || !is_interactive() {
        let ways =
            profiles.iter().map(|profile| format!("\n{}: {}", way(profile), remedy(profile)));
        bail!(
            "found no key or login for {name}. Run this on a terminal to be asked, or:{}",
            String::from_iter(ways)
        );
    }
    let heading =
        format!("Found no key or login for {name}. Keyfence will keep it outside the sandbox.");
    let chosen = if let [only] = profiles.as_slice() {
        eprint!("{}", escaped_lines(&[heading]));
        Some(only)
    } else {
        profiles.get(inputs::choose(&heading, &Vec::from_iter(profiles.iter().map(way)))?)
    };
    Ok(Some(chosen.context("that is none of them")?.id.clone()))
}

fn among_stored(kinds: &[ProfileSummary], stored: &[ProviderSummary]) -> Result<Option<String>> {
    let of_kind = |kind: &ProfileSummary| {
        Vec::from_iter(stored.iter().filter(|provider| provider.kind == kind.id))
    };
    let all = Vec::from_iter(kinds.iter().flat_map(of_kind));
    match (all.iter().find(|provider| provider.name == provider.kind), all.as_slice()) {
        (Some(provider), _) | (None, [provider]) => Ok(Some(provider.name.clone())),
        (None, []) => Ok(None),
        (None, _) => {
            let names = Vec::from_iter(all.iter().map(|provider| provider.name.as_str()));
            bail!(
                "several of your providers would do, so name one with --provider: {}",
                names.join(", ")
            )
        }
    }
}

fn is_login(profile: &Profile) -> bool {
    profile.credentials.iter().any(|credential| credential.refresh.is_some())
}

fn way(profile: &Profile) -> String {
    match profile.credentials.first().filter(|_| !is_login(profile)) {
        Some(_) if profile.requires_any => "Use a key of yours".to_owned(),
        Some(key) => format!("Use your {}", key.description),
        None => format!("Log in: {}", profile.description),
    }
}

fn remedy(profile: &Profile) -> String {
    match profile.credentials.first().filter(|_| !is_login(profile)) {
        Some(_) if profile.requires_any => {
            let keys = profile.credentials.iter().map(|key| format!("${}", key.key()));
            format!("set one of {}", Vec::from_iter(keys).join(", "))
        }
        Some(key) => format!("set ${}", key.key()),
        None => format!("run `keyfence provider create --type {} --login`", profile.id),
    }
}
