//! Makes providers from the keys in a project's dotenv files, which the guard hides.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::Result;
use keyfence_guard::dotenv;
use keyfence_provider::{Inputs, Profile, ProfileSummary, Provider, ProviderSummary, Secret};

use crate::{
    client::Client,
    host::homes::short_name,
    launch::{Place, guard::Past},
    output::{confirm, is_interactive, notice},
    provider,
};

/// Each variable, with its value and its file.
type Keys = BTreeMap<String, (Secret, PathBuf)>;

/// Offers a provider for each key that a profile knows. Returns the type and name of each that the user
/// now has. With `yes` it does not ask.
pub fn offer(client: &Client, place: &Place, yes: bool) -> Result<Vec<(String, String)>> {
    let mut keys = Keys::new();
    for (path, text) in Past::of(place)?.with(|history| history.dotenv_files())? {
        for setting in dotenv::settings(&text).into_iter().filter(|each| !each.value.is_empty()) {
            keys.entry(setting.name.to_owned())
                .or_insert_with(|| (Secret::new(setting.value), path.clone()));
        }
    }
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    let stored: Vec<ProviderSummary> = client.get("/providers")?;
    let mut kinds: Vec<ProfileSummary> = client.get("/profiles")?;
    // The key is the project's, and a coding agent has its user's.
    kinds.retain(|kind| kind.agent.is_none());

    let (mut providers, mut could_not_ask) = (Vec::new(), false);
    for kind in kinds {
        let profile = provider::profile(client, &kind.id)?;
        let Some((inputs, source)) = take(&profile, &mut keys) else { continue };
        let name = format!("{}-{}", short_name(&place.project), kind.id);
        let holds_them = |provider: &&ProviderSummary| {
            let holds = |secret: &Secret| {
                provider.credentials.iter().any(|each| each.masked == Some(secret.masked()))
            };
            provider.kind == kind.id && inputs.credentials.iter().all(|(_, secret)| holds(secret))
        };
        let existing =
            stored.iter().find(|provider| provider.name == name).or(stored.iter().find(holds_them));
        if let Some(provider) = existing {
            providers.push((kind.id, provider.name.clone()));
            continue;
        }
        notice(format_args!(
            "{source} can become the provider '{name}', which a sandbox uses without holding the key"
        ));
        if !yes && !is_interactive() {
            could_not_ask = true;
        } else if yes || confirm("Make that provider?", true)? {
            match provider::create_even_unverified(client, &name, &kind.id, &inputs) {
                Ok(_) => {
                    notice(format_args!("created provider '{name}'"));
                    providers.push((kind.id, name));
                }
                Err(error) => notice(format_args!("'{name}' was not made: {error:#}")),
            }
        }
    }
    if could_not_ask {
        notice("`keyfence init` makes such providers on a terminal, or with --yes");
    }
    Ok(providers)
}

/// Takes the keys that a profile names, if they are all that it needs. Settings such as a base URL are
/// never taken, since a sandbox may have written the file.
fn take(profile: &Profile, keys: &mut Keys) -> Option<(Inputs, String)> {
    let names = profile
        .credentials
        .iter()
        .filter_map(|each| each.env_vars.iter().find(|name| keys.contains_key(*name)));
    let found =
        Vec::from_iter(names.filter_map(|name| Some((name.clone(), keys.get(name)?.clone()))));
    let credentials =
        found.iter().map(|(name, (secret, _))| (name.clone(), secret.clone())).collect();
    let inputs = Inputs { credentials, ..Inputs::default() };
    let is_whole =
        Provider::new(&profile.id, profile, &inputs).is_ok_and(|made| made.missing().is_empty());
    if found.is_empty() || !is_whole {
        return None;
    }
    keys.retain(|name, _| !found.iter().any(|(taken, _)| taken == name));
    let sources = found.iter().map(|(name, (_, file))| format!("{name} in {}", file.display()));
    Some((inputs, Vec::from_iter(sources).join(" and ")))
}
