//! What a provider's name stands for.

use anyhow::Result;
use keyfence_provider::{ProfileSummary, ProviderSummary, split_level};

use crate::client::Client;

/// The user's providers, and the types from which a launch would make one.
pub struct Known {
    pub stored: Vec<ProviderSummary>,
    pub types: Vec<ProfileSummary>,
}

impl Known {
    pub fn ask(client: &Client) -> Result<Self> {
        Ok(Self { stored: client.get("/providers")?, types: client.get("/profiles")? })
    }

    /// Only as much as these providers need. The types are many.
    pub fn ask_about(client: &Client, providers: &[String]) -> Result<Self> {
        let stored = if providers.is_empty() { Vec::new() } else { client.get("/providers")? };
        let mut known = Self { stored, types: Vec::new() };
        if providers.iter().any(|provider| known.profile(provider).is_none()) {
            known.types = client.get("/profiles")?;
        }
        Ok(known)
    }

    /// Whether none of these providers has yet to be made.
    pub fn has_stored(&self, providers: &[String]) -> bool {
        let is_stored = |name| self.stored.iter().any(|stored| stored.name == name);
        providers.iter().all(|provider| is_stored(split_level(provider).0))
    }

    pub fn profile(&self, provider: &str) -> Option<&ProfileSummary> {
        let (name, _) = split_level(provider);
        let stored = self.stored.iter().find(|stored| stored.name == name);
        stored
            .map(|stored| &stored.profile)
            .or_else(|| self.types.iter().find(|kind| kind.id == name))
    }

    /// `provider` with its profile's `run_level`, unless it names a level.
    pub fn with_level(&self, provider: &str) -> String {
        let usual = self.profile(provider).and_then(|profile| profile.run_level.as_ref());
        match (split_level(provider), usual) {
            ((name, None), Some(level)) => format!("{name}:{level}"),
            _ => provider.to_owned(),
        }
    }
}
