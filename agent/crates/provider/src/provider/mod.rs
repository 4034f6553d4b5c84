//! A provider: one user's credentials and settings for one profile.

mod discover;
mod inputs;
mod stored;
mod summary;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

pub use discover::{Discovery, Found, FoundLogin, discover};
pub(crate) use inputs::check_value;
pub use inputs::{Inputs, Missing};
use jiff::Timestamp;
use keyfence_policy::Entry;
pub use summary::{CredentialSummary, EndpointSummary, ProfileSummary, ProviderSummary};

use crate::profile::{Config, Credential, Grant, Refresh, Strategy, is_name, material};
use crate::refresh::{LoginFileError, Timing};
use crate::{Profile, Secret};

/// Why a provider cannot be made or changed as asked. It never holds a value.
#[derive(Debug, thiserror::Error)]
pub enum ProviderError {
    #[error("a provider's name is 1 to 63 letters, digits, `-`, `_` or `.`, which {0:?} is not")]
    Name(String),
    #[error("profile '{profile}' takes no credential {key}; it takes {known}")]
    UnknownCredential { profile: String, key: String, known: String },
    #[error("profile '{profile}' has no setting {key:?}; it has {known}")]
    UnknownSetting { profile: String, key: String, known: String },
    #[error("{key} {problem}")]
    Value { key: String, problem: String },
    #[error("{0}")]
    Missing(Missing),
    #[error(transparent)]
    LoginFile(#[from] LoginFileError),
    #[error("the stored provider cannot be read: {0}")]
    Stored(String),
    #[error("the provider could not be saved: {0}")]
    Save(#[source] std::io::Error),
}

#[derive(Debug, Clone)]
pub struct Provider {
    name: String,
    profile: Arc<Profile>,
    config: Config,
    /// One for each of the profile's credentials, in its order.
    states: Vec<State>,
    scopes: Vec<String>,
    verified: bool,
}

/// All that is known of one credential.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct State {
    /// What goes into requests.
    pub value: Option<Secret>,
    pub expires_at: Option<Timestamp>,
    pub refreshed_at: Option<Timestamp>,
    /// What a new value is obtained with. It goes to the token endpoint and nowhere else.
    pub material: BTreeMap<String, Secret>,
    /// Set by `refresh-config`, over the profile's.
    pub max_lifetime: Option<u32>,
    /// The login file shared with a tool on the host.
    pub source: Option<PathBuf>,
    /// Digests of recent refresh tokens, which tell a stale login file from a newer one.
    pub spent: Vec<String>,
    pub login_required: bool,
}

impl Provider {
    /// Checks the inputs that are there. [`Self::missing`] tells what is not, and
    /// [`create`](crate::create) takes it from here.
    pub fn new(name: &str, profile: &Profile, inputs: &Inputs) -> Result<Self, ProviderError> {
        if !is_name(name) {
            return Err(ProviderError::Name(name.to_owned()));
        }
        let mut provider = Self {
            name: name.to_owned(),
            profile: Arc::new(profile.configured(&inputs.config)?),
            config: inputs.config.clone(),
            states: vec![State::default(); profile.credentials.len()],
            scopes: Vec::new(),
            verified: false,
        };
        provider.apply(inputs)?;
        Ok(provider)
    }

    /// The same provider under a profile that was registered again. Credentials carry over by
    /// name, and it is an error if one would be lost or a required one would be missing.
    pub fn with_profile(&self, profile: &Profile) -> Result<Self, ProviderError> {
        let provider = Self::from_secret_bytes(profile, &self.to_secret_bytes()?)?;
        provider.require_complete()?;
        Ok(provider)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its type, with its `--config` applied.
    pub fn profile(&self) -> &Arc<Profile> {
        &self.profile
    }

    /// What the service said that the credential may do, if it said.
    pub fn scopes(&self) -> &[String] {
        &self.scopes
    }

    /// Its layer of a sandbox's policy, for an owner whose home is `home`.
    pub fn entry(&self, home: &std::path::Path) -> Entry {
        self.profile.entry(home)
    }

    pub(crate) fn credentials(&self) -> impl Iterator<Item = (&Credential, &State)> {
        self.profile.credentials.iter().zip(&self.states)
    }

    pub(crate) fn state(&self, index: usize) -> Option<&State> {
        self.states.get(index)
    }

    pub(crate) fn edit(&mut self, index: usize, change: impl FnOnce(&mut State)) {
        self.states.get_mut(index).map(change);
    }

    pub(crate) fn record_scopes(&mut self, scopes: &[String]) {
        if !scopes.is_empty() {
            self.scopes =
                scopes.iter().filter(|scope| !self.is_quoted_in(scope)).cloned().collect();
        }
    }

    /// Whether text from a service, which is to be shown, echoes one of the provider's secrets.
    pub(crate) fn is_quoted_in(&self, text: &str) -> bool {
        let secrets = self.states.iter().flat_map(|state| {
            let material = material::SECRET.iter().filter_map(|name| state.material.get(*name));
            state.value.iter().chain(material)
        });
        secrets.map(Secret::expose).any(|secret| secret.len() > 6 && text.contains(secret))
    }

    pub(crate) fn mark_verified(&mut self) {
        self.verified = true;
    }

    /// The credential at `index`, if the agent refreshes it. One that was given a value but no
    /// material is static, whatever its profile could do.
    pub(crate) fn renewable(&self, index: usize) -> Option<Renewable<'_>> {
        let (credential, state) = self.credentials().nth(index)?;
        let refresh = credential.refresh.as_ref()?;
        let renewable = Renewable { index, credential, refresh, grant: refresh.grant()?, state };
        renewable.lacks().is_none().then_some(renewable)
    }

    pub(crate) fn renewables(&self) -> impl Iterator<Item = Renewable<'_>> {
        (0..self.states.len()).filter_map(|index| self.renewable(index))
    }

    /// The credential whose refresh yields the one at `index`: itself, or an AWS key's ID.
    pub(crate) fn renewed_by(&self, index: usize) -> Option<Renewable<'_>> {
        self.renewables().find(|renewable| {
            renewable.index == index
                || renewable.grant == Grant::AssumeRole
                    && self.profile.aws_keys().is_some_and(|keys| keys.contains(index))
        })
    }

    /// Whether the credential has a value or a way to one, and so a placeholder in sandboxes.
    pub(crate) fn supplies(&self, index: usize) -> bool {
        self.credentials().nth(index).is_some_and(|(credential, state)| {
            state.value.is_some()
                || credential.strategy() == Strategy::External
                || self.renewed_by(index).is_some()
        })
    }

    /// The strategy in effect, which is static where refresh material was left out.
    pub(crate) fn strategy(&self, index: usize) -> Strategy {
        match (
            self.renewed_by(index),
            self.profile.credentials.get(index).map(Credential::strategy),
        ) {
            (Some(renewable), _) => renewable.refresh.strategy,
            (None, Some(Strategy::External)) => Strategy::External,
            (None, _) => Strategy::Static,
        }
    }

    /// Host files from which a token could be obtained.
    pub(crate) fn source_files(&self) -> impl Iterator<Item = PathBuf> {
        self.credentials().flat_map(|(credential, state)| {
            let subject = credential.refresh.as_ref().and_then(|r| r.subject_token_file.as_ref());
            state.source.clone().into_iter().chain(subject.map(PathBuf::from))
        })
    }
}

/// A credential together with what refreshes it.
#[derive(Clone, Copy)]
pub(crate) struct Renewable<'a> {
    pub index: usize,
    pub credential: &'a Credential,
    pub refresh: &'a Refresh,
    pub grant: Grant,
    pub state: &'a State,
}

impl<'a> Renewable<'a> {
    pub fn material(&self, name: &str) -> Option<&'a str> {
        let given = self.state.material.get(name).map(Secret::expose);
        given.or(self.refresh.client_id.as_deref().filter(|_| name == material::CLIENT_ID))
    }

    pub fn timing(&self) -> Timing {
        Timing::new(self.refresh.lead_time, self.state.max_lifetime.or(self.refresh.max_lifetime))
    }

    /// When the schedule next calls for a refresh. `None` is never.
    pub fn due(&self) -> Option<Timestamp> {
        match self.state.refreshed_at.filter(|_| self.state.value.is_some()) {
            Some(issued) => self.timing().due(issued, self.state.expires_at),
            None => Some(Timestamp::UNIX_EPOCH),
        }
    }

    /// The first piece of material that the exchange needs and does not have.
    fn lacks(&self) -> Option<&'a str> {
        use material::*;
        let needed: &[&str] = match self.grant {
            Grant::RefreshToken => &[REFRESH_TOKEN],
            Grant::ClientCredentials => &[CLIENT_ID, CLIENT_SECRET],
            Grant::TokenExchange => &[],
            Grant::ServiceAccount => &[PRIVATE_KEY, CLIENT_EMAIL],
            Grant::AssumeRole => &[ROLE_ARN, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY],
        };
        let declared = self.refresh.material.iter().filter(|m| m.required).map(|m| m.name.as_str());
        needed.iter().copied().chain(declared).find(|name| self.material(name).is_none())
    }
}
