//! The profile format: what a service expects, where it lives, and which programs may use it.

mod agent;
pub mod builtin;
mod check;
mod credential;
pub mod keeper;
mod level;
mod origin;
mod placement;
mod program;
mod refresh;
mod self_hosted;
mod service;
mod settings;
mod slot;

use std::collections::HashSet;
use std::path::Path;

pub use agent::{CodingAgent, HomePath};
pub use check::Warning;
pub(crate) use check::is_name;
pub use credential::{Auth, Claim, Credential, Fill, OnConflict, SavedKey, SavedLogin, Style};
use indexmap::IndexMap;
use keyfence_policy::document::{self, Document};
use keyfence_policy::{Binary, Ca, Endpoint, Entry, HostPattern};
pub use level::{Level, UnknownLevel, split_level};
pub use origin::Origin;
pub(crate) use origin::{hosts_overlap, secure_url};
pub(crate) use placement::{Placement, describe_place};
pub use program::{Installed, Program, ProgramPath, expand_home};
pub use refresh::{
    AdditionalOutput, BodyEncoding, ClientAuth, GrantType, Material, Output, Refresh, Strategy,
};
pub(crate) use refresh::{Grant, material};
use schemars::JsonSchema;
pub use self_hosted::{Config, Layout, Move, SelfHosted};
use serde::{Deserialize, Serialize};
pub use service::{BaseUrl, Inference, Probe, Protocol, Verification};
pub use settings::{Environment, SettingsFile};
pub(crate) use slot::{ANY_USER, Slot, SlotKey};

/// A Keyfence provider profile.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// What `provider create --type` takes. The file's name, if absent.
    #[serde(default)]
    pub id: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub display_name: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    /// The heading under which `provider types` lists it.
    #[serde(default = "other")]
    pub category: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub credentials: Vec<Credential>,
    /// A provider needs one of the optional credentials, or else the required ones.
    #[serde(default, skip_serializing_if = "is_default")]
    pub requires_any: bool,
    /// What it does with the user's own keys, which stay where they are.
    #[serde(default, skip_serializing_if = "is_default")]
    pub own_keys: Option<keeper::KeyUse>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub endpoints: Vec<Endpoint>,
    /// The `--config` key whose value, where it has one, stands for each `*` in those hosts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub region_setting: Option<String>,
    /// Narrowest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub levels: IndexMap<String, Level>,
    /// The level at which `keyfence run` attaches it, unless one is named.
    #[serde(default, skip_serializing_if = "is_default")]
    pub run_level: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub binaries: Vec<Program>,
    /// Plain variables to set in a sandbox. They are no place for a secret.
    #[serde(default, skip_serializing_if = "is_default")]
    pub env: IndexMap<String, String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub environment: Environment,
    #[serde(default, skip_serializing_if = "is_default")]
    pub files: Vec<SettingsFile>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub self_hosted: SelfHosted,
    #[serde(default, skip_serializing_if = "is_default")]
    pub agent: Option<CodingAgent>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub inference: Option<Inference>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub verification: Option<Verification>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub discovery: Option<Discoverable>,
    /// Kept, with no effect: routes come from `inference`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub inference_capable: bool,
    /// Kept, with no effect.
    #[serde(default, skip_serializing_if = "is_default")]
    pub annotations: IndexMap<String, String>,
    /// Kept, with no effect.
    #[serde(default, skip_serializing_if = "is_default")]
    pub resource_version: Option<u64>,
}

/// The credentials that `--from-existing` looks for, if not all.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Discoverable {
    pub credentials: Vec<String>,
    /// Variables that it stores as `--config` values of the same names.
    #[serde(skip_serializing_if = "is_default")]
    pub config_env_vars: Vec<String>,
}

/// A valid profile, and what its author may not have meant.
#[derive(Debug, Clone)]
pub struct Parsed {
    pub profile: Profile,
    pub warnings: Vec<Warning>,
}

/// Which of a profile's credentials are the parts of an AWS key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AwsKeys {
    pub id: usize,
    pub secret: usize,
    pub token: Option<usize>,
}

impl AwsKeys {
    pub fn contains(self, index: usize) -> bool {
        index == self.id || index == self.secret || Some(index) == self.token
    }
}

impl Profile {
    /// Reads a profile in either dialect. `name` is how messages refer to the file.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Parsed, document::Error> {
        let document = Document::parse(name, bytes)?;
        let (mut profile, ignored): (Self, _) = document.decode_described()?;
        if profile.id.is_empty() {
            profile.id = Path::new(name).file_stem().unwrap_or_default().to_string_lossy().into();
        }
        profile.category = profile.category.replace('_', "-");
        for (index, credential) in profile.credentials.iter_mut().enumerate() {
            let at = ["credentials", &index.to_string()];
            credential.normalize().map_err(|problem| document.error(&at, problem))?;
        }
        profile.tell_namesakes_apart();
        for (variable, value) in std::mem::take(&mut profile.environment.fixed) {
            if profile.env.insert(variable.clone(), value).is_some() {
                let problem = format_args!("variable `{variable}` is set twice");
                return Err(document.error(&["environment", "fixed"], problem));
            }
        }
        let ignored = ignored.into_iter().map(|notice| Warning {
            file: notice.file,
            position: notice.position,
            message: notice.cause,
        });
        let warnings = ignored.chain(check::check(&profile, name, &document)?).collect();
        Ok(Parsed { profile, warnings })
    }

    /// YAML that [`Self::parse`] reads back as the same profile.
    pub fn to_yaml(&self) -> String {
        document::write(self)
    }

    /// The JSON Schema of a profile file, for editors.
    pub fn schema() -> serde_json::Value {
        schemars::schema_for!(Self).to_value()
    }

    /// Its layer of a sandbox's policy, for an owner whose home is `home`.
    pub fn entry(&self, home: &Path) -> Entry {
        self.entry_with(home, &Installed::new())
    }

    /// The same, with the owner's own copies of its [commands](Self::commands).
    pub fn entry_with(&self, home: &Path, installed: &Installed) -> Entry {
        let mut binaries =
            Vec::from_iter(self.binaries.iter().filter_map(|program| program.resolve(home)));
        for copy in self.binaries.iter().flat_map(|program| program.copies(home, installed)) {
            let is_listed = |listed: &Binary| {
                listed.helpers == copy.helpers
                    && copy.path.literal().is_some_and(|path| listed.path.matches(path))
            };
            if !binaries.iter().any(is_listed) {
                binaries.push(copy);
            }
        }
        Entry { name: None, endpoints: self.endpoints.clone(), binaries }
    }

    /// The names, or patterns of names, of the binaries that it lists in `/usr/bin`.
    pub fn commands(&self) -> impl Iterator<Item = &str> {
        self.binaries.iter().filter_map(Program::command)
    }

    /// The binaries to which `inference.binaries` narrows its route, which are not in its entry.
    pub fn route_binaries(&self, home: &Path) -> Vec<Binary> {
        let programs = self.inference.iter().flat_map(|inference| &inference.binaries);
        programs.filter_map(|program| program.resolve(home)).collect()
    }

    /// Where a credential may go. None stands for all of the profile's endpoints.
    pub(crate) fn origins_of(&self, credential: &Credential) -> Vec<Origin> {
        match self.inference.as_ref().map(|inference| &inference.base_url.origin) {
            Some(base) if credential.endpoints.is_empty() && !self.endpoints.is_empty() => {
                vec![base.clone(), Origin { port: None, plain: false, ..base.clone() }]
            }
            _ => credential.endpoints.clone(),
        }
    }

    /// The hosts to which one of its credentials can go.
    pub fn hosts_of(&self, credential: &Credential) -> Vec<HostPattern> {
        let mut hosts: Vec<_> = match self.origins_of(credential).as_slice() {
            [] => self.endpoints.iter().filter_map(|endpoint| endpoint.host.clone()).collect(),
            origins => origins.iter().map(|origin| origin.host.clone()).collect(),
        };
        hosts.dedup();
        hosts
    }

    /// The roots that its endpoints name for a server that the agent calls or routes to.
    pub(crate) fn ca_at(&self, origin: &Origin) -> Option<&Ca> {
        let is_there = |e: &&Endpoint| e.covers(origin.host.as_str(), origin.port_or_usual());
        self.endpoints.iter().filter(is_there).find_map(|endpoint| endpoint.ca.as_ref())
    }

    /// Two credentials may both be called `api_key`. The later then goes by its variable, since
    /// a provider stores values by name.
    fn tell_namesakes_apart(&mut self) {
        let mut names = HashSet::new();
        for credential in &mut self.credentials {
            if !names.insert(credential.name.clone()) {
                credential.name = credential.key().to_ascii_lowercase();
            }
        }
    }

    /// Under `requires_any`, the credentials that will do alone, in place of the required ones.
    pub(crate) fn alternatives(&self) -> impl Iterator<Item = (usize, &Credential)> {
        self.credentials.iter().enumerate().filter(|(index, credential)| {
            let is_part = self.aws_keys().is_some_and(|keys| keys.contains(*index));
            self.requires_any && !credential.required && !is_part
        })
    }

    pub(crate) fn serves_models(&self) -> bool {
        self.inference.is_some() || self.agent.is_some()
    }

    pub(crate) fn refreshes(&self) -> impl Iterator<Item = &Refresh> {
        self.credentials.iter().filter_map(|credential| credential.refresh.as_ref())
    }

    /// AWS keys are known by the variables that every SDK reads, or by an STS refresh's outputs.
    pub(crate) fn aws_keys(&self) -> Option<AwsKeys> {
        let find = |test: &dyn Fn(&Credential) -> bool| self.credentials.iter().position(test);
        let with_variable = |name: &str| find(&|c| c.env_vars.iter().any(|known| known == name));
        let output = |kind: Output| {
            let mut outputs = self.refreshes().flat_map(|refresh| &refresh.additional_outputs);
            let name = &outputs.find(|output| output.output == kind)?.credential;
            find(&|credential| credential.name == *name)
        };
        let assumed = find(&|credential| credential.strategy() == Strategy::AwsStsAssumeRole);
        Some(AwsKeys {
            id: assumed.or_else(|| with_variable("AWS_ACCESS_KEY_ID"))?,
            secret: output(Output::SecretAccessKey)
                .or_else(|| with_variable("AWS_SECRET_ACCESS_KEY"))?,
            token: output(Output::SessionToken).or_else(|| with_variable("AWS_SESSION_TOKEN")),
        })
    }
}

fn other() -> String {
    "other".to_owned()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
