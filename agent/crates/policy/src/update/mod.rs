//! One atomic change to a user's entries, from `policy update` or from an approved draft.

mod edit;
mod flags;
mod merge;

use serde::{Deserialize, Serialize};

pub(crate) use self::edit::absorb;
pub use self::flags::Flags;
pub use self::merge::Merged;
use crate::model::{Binary, Endpoint, HostPattern, Rule};

/// Removals are made first, then endpoints are added, then rules.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Update {
    pub add_endpoints: Vec<Endpoint>,
    /// Who the additions are for.
    pub binaries: Vec<Binary>,
    /// The entry to change, in place of `allow_HOST_PORT`.
    pub rule_name: Option<String>,
    pub add_allow: Vec<PlacedRule>,
    pub add_deny: Vec<PlacedRule>,
    pub remove_endpoints: Vec<Place>,
    /// Entries by name.
    pub remove_rules: Vec<String>,
}

/// A host and port, as an endpoint spells them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Place {
    pub host: HostPattern,
    pub port: u16,
}

/// A REST or WebSocket rule, and the endpoint that it is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlacedRule {
    pub place: Place,
    pub rule: Rule,
}

impl Update {
    pub fn adds(&self) -> bool {
        !(self.add_endpoints.is_empty() && self.add_allow.is_empty() && self.add_deny.is_empty())
    }

    pub fn removes(&self) -> bool {
        !(self.remove_endpoints.is_empty() && self.remove_rules.is_empty())
    }

    /// Its removals, and its additions.
    pub fn split(&self) -> (Self, Self) {
        let mut additions = self.clone();
        let removals = Self {
            remove_endpoints: std::mem::take(&mut additions.remove_endpoints),
            remove_rules: std::mem::take(&mut additions.remove_rules),
            rule_name: self.rule_name.clone(),
            ..Self::default()
        };
        (removals, additions)
    }
}

impl Place {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.host.clone(), self.port)
    }

    fn names(&self, endpoint: &Endpoint) -> bool {
        endpoint.host.as_ref() == Some(&self.host) && endpoint.ports().any(|port| port == self.port)
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.endpoint().fmt(f)
    }
}
