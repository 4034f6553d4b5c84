//! A profile's named levels of access, each an allow-list over its endpoints.

use keyfence_policy::{Endpoint, Entry, Level as Wider};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Profile, is_default};

/// What a provider may do when it is attached as `PROVIDER:LEVEL`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Level {
    #[serde(skip_serializing_if = "is_default")]
    pub description: String,
    /// The `rules` that it adds to those of the levels before it, each list with the `host`, `port`,
    /// `path` and `protocol` of one of the profile's endpoints. Without this it is the whole profile.
    #[serde(skip_serializing_if = "is_default")]
    pub endpoints: Vec<Endpoint>,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("profile '{profile}' has no level {level:?}; it has {known}")]
pub struct UnknownLevel {
    profile: String,
    level: String,
    known: String,
}

/// Takes `PROVIDER:LEVEL` or `PROVIDER` apart.
pub fn split_level(text: &str) -> (&str, Option<&str>) {
    text.split_once(':').map_or((text, None), |(name, level)| (name, Some(level)))
}

/// Whether `rules` is a level's list of rules for `endpoint`, and holds nothing else.
pub(super) fn is_for(rules: &Endpoint, endpoint: &Endpoint) -> bool {
    *rules
        == Endpoint {
            host: endpoint.host.clone(),
            port: endpoint.port,
            ports: endpoint.ports.clone(),
            path: endpoint.path.clone(),
            protocol: endpoint.protocol,
            rules: rules.rules.clone(),
            ..Endpoint::default()
        }
}

impl Profile {
    /// `whole`, which is this profile's entry, with only what `level` allows. Deny rules all stay.
    pub fn at_level(&self, whole: Entry, level: Option<&str>) -> Result<Entry, UnknownLevel> {
        let Some(name) = level else { return Ok(whole) };
        let Some((place, _, level)) = self.levels.get_full(name) else {
            let known = Vec::from_iter(self.levels.keys().map(String::as_str)).join(", ");
            let known = if known.is_empty() { "none".to_owned() } else { known };
            return Err(UnknownLevel { profile: self.id.clone(), level: name.to_owned(), known });
        };
        if level.endpoints.is_empty() {
            return Ok(whole);
        }
        let lists = self.levels.values().take(place + 1).flat_map(|level| &level.endpoints);
        let narrow = |endpoint: &Endpoint| Endpoint {
            access: None,
            rules: Vec::from_iter(
                lists.clone().filter(|list| is_for(list, endpoint)).flat_map(|l| l.rules.clone()),
            ),
            // These would let through what no rule allows, or leave it uninspected.
            enforcement: None,
            mcp: keyfence_policy::McpOptions {
                allow_all_known_mcp_methods: false,
                ..endpoint.mcp.clone()
            },
            protocol: Some(endpoint.protocol()),
            ..endpoint.clone()
        };
        let inspected = whole.endpoints.iter().filter(|endpoint| endpoint.is_inspected());
        Ok(Entry { endpoints: inspected.map(narrow).collect(), ..whole })
    }

    /// The levels after `level`, for a refusal to name.
    pub fn levels_above(&self, provider: &str, whole: &Entry, level: Option<&str>) -> Vec<Wider> {
        let later = self.levels.keys().skip_while(|name| Some(name.as_str()) != level).skip(1);
        let wider = |name: &String| {
            let entry = self.at_level(whole.clone(), Some(name)).ok()?;
            Some(Wider { provider: provider.to_owned(), name: name.clone(), entry })
        };
        later.filter_map(wider).collect()
    }
}
