//! Moves a profile's endpoints, rules and credentials to a self-hosted server.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use keyfence_policy::{Ca, Endpoint, HostPattern, Invalid, Pattern};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::keeper::{KEY_SETTING, KeyUse};
use super::{BaseUrl, Origin, Profile, SavedLogin, is_default};

/// A provider's settings. They are not secret.
pub type Config = BTreeMap<String, String>;

/// What `--config host=` and `--config base_url=` change.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SelfHosted {
    /// The endpoints that go to the new host. By default, those of the profile's main host.
    #[serde(skip_serializing_if = "is_default")]
    pub moves: Vec<Move>,
    /// Variables to set as well, in which `{host}` and `{url}` stand for the new place.
    #[serde(skip_serializing_if = "is_default")]
    pub env: IndexMap<String, String>,
    /// The same for more of a coding agent's `arguments`.
    #[serde(skip_serializing_if = "is_default")]
    pub arguments: Vec<String>,
    /// Other `moves` for some hosts.
    #[serde(skip_serializing_if = "is_default")]
    pub layouts: Vec<Layout>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    pub hosts: HostPattern,
    pub moves: Vec<Move>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub host: HostPattern,
    /// Only the endpoint with this `path`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: Option<Pattern>,
    /// What comes before its paths on the new host.
    #[serde(default, skip_serializing_if = "is_default")]
    pub under: String,
    /// A label to put before the new host, such as `api`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub subdomain: Option<String>,
}

impl Move {
    fn destination(&self, server: &Origin) -> Result<Origin, String> {
        let Some(label) = &self.subdomain else { return Ok(server.clone()) };
        let host = format!("{label}.{}", server.host).parse::<HostPattern>();
        Ok(Origin { host: host.map_err(|error| error.to_string())?, ..server.clone() })
    }

    fn takes(&self, endpoint: &Endpoint) -> bool {
        endpoint.host.as_ref() == Some(&self.host)
            && (self.path.is_none() || self.path == endpoint.path)
    }
}

impl Profile {
    /// The keys that `--config` takes.
    pub fn settings(&self) -> impl Iterator<Item = &str> {
        let scopes = self.refreshes().any(|refresh| !refresh.scopes.is_empty()).then_some("scopes");
        let material = self
            .refreshes()
            .flat_map(|refresh| refresh.material_names().filter(|name| !refresh.is_secret(name)));
        let is_aws = self.credentials.iter().any(|c| c.saved_login == Some(SavedLogin::Aws));
        ["host", "base_url", "ca", "binaries"]
            .into_iter()
            .chain((!self.self_hosted.env.is_empty()).then_some("default"))
            .chain(is_aws.then_some("profile"))
            .chain(scopes)
            .chain(material)
            .chain((self.own_keys == Some(KeyUse::Ssh)).then_some(KEY_SETTING))
            .chain(self.own_settings())
    }

    fn moves(&self) -> Vec<Move> {
        if !self.self_hosted.moves.is_empty() {
            return self.self_hosted.moves.clone();
        }
        let inference = self.inference.as_ref().map(|inference| &inference.base_url.origin);
        let probed = self.verification.as_ref().and_then(|probe| probe.endpoint.as_ref());
        let first = self.endpoints.first().and_then(|endpoint| endpoint.host.as_ref());
        let main = inference.or(probed).map(|origin| &origin.host).or(first);
        Vec::from_iter(main.map(|host| Move {
            host: host.clone(),
            path: None,
            under: String::new(),
            subdomain: None,
        }))
    }

    /// Names the roots for the endpoints that [`Self::move_to`] moves.
    pub(crate) fn trust(&mut self, ca: &Ca) -> Result<(), String> {
        let moves = self.moves();
        let is_moved = |endpoint: &&mut Endpoint| {
            endpoint.is_inspected() && moves.iter().any(|step| step.takes(endpoint))
        };
        let mut moved = self.endpoints.iter_mut().filter(is_moved).peekable();
        moved.peek().ok_or("the profile has no inspected endpoint for it")?;
        moved.for_each(|endpoint| endpoint.ca = Some(ca.clone()));
        Ok(())
    }

    pub(crate) fn move_to(&mut self, base: BaseUrl, keep_path: bool) -> Result<(), String> {
        let origin = &base.origin;
        let mut layouts = self.self_hosted.layouts.iter();
        let layout = layouts.find(|layout| layout.hosts.matches(origin.host.as_str()));
        let moves = layout.map_or_else(|| self.moves(), |layout| layout.moves.clone());
        if moves.is_empty() {
            return Err("the profile has no endpoint to move".into());
        }
        let destinations =
            moves.iter().map(|step| step.destination(origin)).collect::<Result<Vec<_>, _>>()?;
        let root = base.path.strip_suffix("/v1").unwrap_or(&base.path);
        let from = |host: Option<&HostPattern>| {
            Vec::from_iter(moves.iter().zip(&destinations).filter(|(m, _)| Some(&m.host) == host))
        };
        let place = |host: Option<&HostPattern>, path: Option<&Pattern>| {
            let (found, to) = from(host)
                .into_iter()
                .find(|(m, _)| m.path.is_none() || m.path.as_ref() == path)?;
            Some((to.clone(), format!("{root}{}", found.under)))
        };
        // Where `/v1` of an inference route led, and where it leads now.
        let rerouted = self.inference.as_mut().map(|inference| {
            let keep_path = keep_path && base.path.is_empty();
            let path = if keep_path { &inference.base_url.path } else { &base.path }.clone();
            let old = std::mem::replace(&mut inference.base_url, BaseUrl { path, ..base.clone() });
            (old.join("/v1/"), inference.base_url.join("/v1"))
        });
        let of_levels = self.levels.values_mut().flat_map(|level| &mut level.endpoints);
        for endpoint in self.endpoints.iter_mut().chain(of_levels) {
            if let Some((to, prefix)) = place(endpoint.host.as_ref(), endpoint.path.as_ref()) {
                if origin.plain && endpoint.ca.is_some() {
                    return Err("it is plain HTTP, and the endpoint has a `ca`".into());
                }
                endpoint.host = Some(to.host);
                (endpoint.port, endpoint.ports) = (origin.port, Vec::new());
                put_under(endpoint, &prefix, rerouted.as_ref())
                    .map_err(|error| error.to_string())?;
            }
        }
        // A self-hosted server's secret must never reach the vendor's remaining hosts.
        for credential in &mut self.credentials {
            credential.self_hosted_only = false;
            let steps = credential.endpoints.iter().flat_map(|known| from(Some(&known.host)));
            let mut hosts = Vec::from_iter(steps.map(|(_, to)| to.clone()));
            hosts.extend(credential.endpoints.is_empty().then(|| origin.clone()));
            hosts.dedup();
            if !hosts.is_empty() {
                credential.endpoints = hosts;
            }
            for special in credential.auth.iter_mut().flat_map(|auth| &mut auth.overrides) {
                if let Some((_, to)) = from(special.host.as_ref()).first() {
                    special.host = Some(to.host.clone());
                }
                special.path = under(special.path.take(), root).map_err(|e| e.to_string())?;
            }
        }
        if let Some(probe) = &mut self.verification
            && let Some((to, prefix)) = place(probe.endpoint.as_ref().map(|at| &at.host), None)
        {
            probe.endpoint = Some(to);
            probe.fallback_path = probe.fallback_path.take().map(|path| prefix.clone() + &path);
            probe.path = Some(prefix + probe.path.as_deref().unwrap_or("/"));
        }
        let fill = |text: &String| {
            text.replace("{host}", &origin.authority()).replace("{url}", &(origin.url() + root))
        };
        self.env.extend(self.self_hosted.env.iter().map(|(name, text)| (name.clone(), fill(text))));
        if let Some(agent) = &mut self.agent {
            agent.arguments.extend(self.self_hosted.arguments.iter().map(fill));
        }
        Ok(())
    }
}

/// Moves an endpoint's paths, its deny rules' above all, beneath `prefix`. A path that began with
/// the first of `rerouted` begins with the second instead.
fn put_under(
    endpoint: &mut Endpoint,
    prefix: &str,
    rerouted: Option<&(String, String)>,
) -> Result<(), Invalid> {
    let moved = |path: Option<Pattern>| {
        let routed = rerouted.zip(path.as_ref());
        match routed.and_then(|((old, new), path)| Some((path.as_str().strip_prefix(old)?, new))) {
            Some((rest, new)) => under(Some(rest.parse()?), new),
            None if prefix.is_empty() => Ok(path),
            None => under(path, prefix),
        }
    };
    if endpoint.path.is_none() && endpoint.is_inspected() && !prefix.is_empty() {
        endpoint.path = Some("/**".parse()?);
    }
    endpoint.path = moved(endpoint.path.take())?;
    let allows = endpoint.rules.iter_mut().map(|rule| &mut rule.allow);
    for rule in allows.chain(&mut endpoint.deny_rules).chain(&mut endpoint.ask_rules) {
        rule.path = moved(rule.path.take())?;
    }
    Ok(())
}

fn under(path: Option<Pattern>, prefix: &str) -> Result<Option<Pattern>, Invalid> {
    let prefix = Pattern::exactly(prefix)?;
    let join =
        |path: Pattern| format!("{}/{}", prefix.as_str(), path.as_str().trim_start_matches('/'));
    path.map(|path| join(path).parse()).transpose()
}
