//! Analyses a policy for risks, and a change for what it newly allows.
//!
//! The analysis runs over the patterns themselves, so "no finding" covers every request with a
//! canonical path. Guardrails are left out: they only ever take access away.

mod compare;
mod credentials;
mod denies;
mod domain;
mod finding;
mod git;
mod passing;
mod probes;
mod search;
mod space;
mod tokens;

use serde::{Deserialize, Serialize};

use self::compare::{Comparison, Gain, Undecided};
pub use self::finding::{Finding, Risk};
use self::search::Search;
use self::space::Place;
use crate::cedar::{Guardrails, Site};
use crate::engine::Engine;
use crate::invalid::Invalid;
use crate::layers::{Layer, Layers, Links};
use crate::model::{Binary, HostPattern};

/// What a policy does not say about the sandbox that it is for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Setting {
    /// Those that a `credential_binding` declares are found without being listed here.
    pub credentials: Vec<CredentialScope>,
    /// The files and folders that the sandbox can write, as it sees them.
    pub writable: Vec<std::path::PathBuf>,
}

/// Where one credential goes, and for whom.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct CredentialScope {
    pub provider: String,
    /// At the ports that the provider's entry has for them.
    pub hosts: Vec<HostPattern>,
    pub binaries: Vec<Binary>,
    /// What the issuer says that the token can do, such as `repo` or `admin:org`.
    pub token_scopes: Vec<String>,
}

/// Every risk in a sandbox's policy.
pub fn prove(layers: &Layers, links: &Links, setting: &Setting) -> Result<Vec<Finding>, Invalid> {
    let engine = compile(layers, links)?;
    let mut analysis = Analysis::new();
    credentials::analyse(&mut analysis, &engine, layers, links, setting)?;
    let outcome = denies::analyse(&mut analysis, &engine, layers, links);
    analysis.conclude("the deny rules", outcome.map_err(Undecided::from));
    Ok(analysis.findings)
}

/// What `new` allows and `old` does not: a finding for each rule, destination and kind of caller,
/// with an example of each method.
pub fn against(new: &Layers, old: &Layers, links: &Links) -> Result<Vec<Finding>, Invalid> {
    let (after, before) = (compile(new, links)?, compile(old, links)?);
    let mut analysis = Analysis::new();
    for place in analysis.places(&[new, old], &[]) {
        let (now, then) = (after.sites_at(&place.sample), before.sites_at(&place.sample));
        if now.len() == then.len()
            && now.iter().zip(&then).all(|(now, then)| is_unchanged(now, then))
        {
            continue;
        }
        let comparison =
            Comparison { new: &after, old: &before, destination: &place.sample, focus: None };
        for gain in analysis.gains(&comparison, &place) {
            let message = format!("{} newly allows {}", gain.source(), gain.describe(&place));
            analysis.findings.push(Finding::of_gain(Risk::NewlyAllowed, message, gain));
        }
    }
    Ok(analysis.findings)
}

fn compile(layers: &Layers, links: &Links) -> Result<Engine, Invalid> {
    // A client can name any MCP revision, so a list of them puts no request out of its reach.
    let mut layers = layers.clone();
    let global = layers.global.iter_mut().flat_map(|entries| entries.values_mut());
    for entry in layers.providers.values_mut().chain(layers.user.values_mut()).chain(global) {
        entry.endpoints.iter_mut().for_each(|endpoint| endpoint.mcp.versions.clear());
    }
    // What an ask rule holds is one keystroke from passing, so it counts as allowed.
    Engine::compile(&layers, &Guardrails::default(), links).map(Engine::without_ask_rules)
}

fn is_unchanged(now: &Site, then: &Site) -> bool {
    now.endpoint == then.endpoint
        && now.origin == then.origin
        && now.grants == then.grants
        && now.binaries.listed == then.binaries.listed
}

fn is_provider(site: &Site, name: &str) -> bool {
    matches!(&site.origin.layer, Layer::Provider(provider) if provider == name)
}

/// The findings so far, and the budget that is left.
struct Analysis {
    search: Search,
    findings: Vec<Finding>,
    exhausted: bool,
}

impl Analysis {
    fn new() -> Self {
        Self { search: Search::new(), findings: Vec::new(), exhausted: false }
    }

    fn report(&mut self, finding: Finding) {
        if !self.findings.iter().any(|known| known.message == finding.message) {
            self.findings.push(finding);
        }
    }

    /// What could not be settled is itself a finding, so that silence always means safe.
    fn conclude<T: Default>(&mut self, subject: &str, outcome: Result<T, Undecided>) -> T {
        let message = match outcome {
            Ok(value) => return value,
            Err(Undecided::Exhausted) if std::mem::replace(&mut self.exhausted, true) => {
                return T::default();
            }
            Err(Undecided::Exhausted) => {
                format!("the policy is too intricate: the analysis stopped at {subject}")
            }
            Err(Undecided::Refuted(check)) => {
                format!("the analysis of {subject} could not settle requests like {check}")
            }
        };
        self.report(Finding::new(Risk::Undecided, &message));
        T::default()
    }

    fn places(&mut self, layers: &[&Layers], hosts: &[&HostPattern]) -> Vec<Place> {
        let places = space::places(&mut self.search, layers, hosts);
        self.conclude("the hosts", places.map_err(Undecided::from))
    }

    fn gains(&mut self, comparison: &Comparison, place: &Place) -> Vec<Gain> {
        let gains = comparison.gains(&mut self.search);
        self.conclude(&place.name, gains)
    }
}
