//! The credentials of one sandbox, composed from its attached providers.

mod binding;
mod conflict;
mod holder;
mod value;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use binding::Reach;
pub(crate) use binding::{Binding, Fit};
pub use conflict::AttachError;
pub use holder::Holder;
pub(crate) use holder::Programs;
use indexmap::IndexMap;
use keyfence_policy::{BinaryPattern, Entries, Links};
use value::External;
pub(crate) use value::Value;

use crate::inject::Placement;
use crate::placeholder::Spellings;
use crate::profile::{Credential, Origin};
use crate::{LiveProvider, Routes, SandboxFiles};

/// What a sandbox's credentials are built from.
pub struct Attachment<'a> {
    /// In the order in which they were attached.
    pub providers: &'a [Arc<LiveProvider>],
    /// The owner's home, for `~` in a profile's binaries.
    pub home: &'a Path,
    /// As for the engine, and also for any [`crate::Profile::route_binaries`].
    pub links: &'a Links,
    /// The user's entries, or the global policy's, for their `credential_binding`s.
    pub entries: &'a Entries,
    /// For `external` credentials.
    pub files: Arc<dyn SandboxFiles>,
}

/// Immutable: build it again when a provider is attached or detached, or the policy changes.
/// A provider's new values need no rebuild.
#[derive(Default)]
pub struct Credentials {
    providers: Vec<Arc<LiveProvider>>,
    pub(crate) bindings: Vec<Arc<Binding>>,
    routes: Routes,
}

impl Credentials {
    pub fn new(attachment: &Attachment<'_>) -> Result<Self, AttachError> {
        let mut bindings = Vec::new();
        for provider in attachment.providers {
            bindings.extend(bind(provider, attachment)?.into_iter().map(Arc::new));
        }
        conflict::check(attachment.providers, &bindings)?;
        let routes = Routes::new(attachment);
        Ok(Self { providers: attachment.providers.to_vec(), bindings, routes })
    }

    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    /// The placeholders and plain variables for a process that starts now.
    pub fn environment(&self) -> IndexMap<String, String> {
        let mut environment = IndexMap::new();
        for (name, value) in self.providers.iter().flat_map(|provider| provider.environment()) {
            environment.entry(name).or_insert(value);
        }
        environment
    }

    /// The binaries, and their link targets, that can get a credential or use a narrowed route.
    pub fn binaries(&self) -> Vec<BinaryPattern> {
        let reaches = self.bindings.iter().flat_map(|binding| &binding.reaches);
        let programs = reaches.map(|reach| &*reach.programs).chain(self.routes.programs());
        let patterns: indexmap::IndexSet<_> = programs.flat_map(Programs::patterns).collect();
        patterns.into_iter().cloned().collect()
    }

    /// Host files that the sandbox must not be able to read, each with its provider's name.
    pub fn source_files(&self) -> Vec<(String, PathBuf)> {
        let files = |provider: &Arc<LiveProvider>| {
            let paths = provider.source_files().into_iter();
            paths.map(|path| (provider.name().to_owned(), path)).collect::<Vec<_>>()
        };
        self.providers.iter().flat_map(files).collect()
    }
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Credentials").field("providers", &self.providers).finish_non_exhaustive()
    }
}

impl LiveProvider {
    /// The variables that it sets in a sandbox: placeholders, then the profile's plain ones.
    pub fn environment(&self) -> Vec<(String, String)> {
        let (current, profile) = (self.current(), self.profile());
        let credentials = profile.credentials.iter().enumerate();
        let supplied = credentials.filter(|(index, _)| current.provider.supplies(*index));
        let placeholders = supplied.flat_map(|(_, credential)| {
            credential.env_vars.iter().map(|name| (name.clone(), credential.placeholder_for(name)))
        });
        placeholders.chain(profile.env.clone()).collect()
    }

    /// Host files from which its tokens could be obtained: a login file, a workload's token.
    pub fn source_files(&self) -> Vec<PathBuf> {
        self.current().provider.source_files().collect()
    }
}

fn bind(provider: &Arc<LiveProvider>, to: &Attachment<'_>) -> Result<Vec<Binding>, AttachError> {
    let profile = provider.profile();
    let name = || provider.name().to_owned();
    let listed = Arc::new(Programs::new(&profile.entry(to.home).binaries, to.links));
    let mut endpoints: Vec<_> =
        profile.endpoints.iter().map(|e| (e, Arc::clone(&listed))).collect();
    for entry in to.entries.values() {
        for bound in entry.endpoints.iter().filter(|e| e.bound_provider() == Some(provider.name()))
        {
            let endpoint = bound.to_string();
            if !profile.endpoints.is_empty() {
                return Err(AttachError::HasEndpoints { provider: name(), endpoint });
            }
            if !bound.is_inspected() {
                return Err(AttachError::Uninspected { provider: name(), endpoint });
            }
            endpoints.push((bound, Arc::new(Programs::new(&entry.binaries, to.links))));
        }
    }

    let base = profile.inference.as_ref().map(|inference| &inference.base_url.origin);
    let aws = profile.aws_keys();
    let mut bindings = Vec::new();
    for (index, credential) in profile.credentials.iter().enumerate() {
        // The parts of an AWS key act as one, under its ID.
        let parts: Vec<&Credential> = match aws.filter(|keys| keys.contains(index)) {
            Some(keys) if keys.id != index => continue,
            Some(keys) => {
                let all = profile.credentials.iter().enumerate();
                all.filter(|(index, _)| keys.contains(*index)).map(|(_, part)| part).collect()
            }
            None => vec![credential],
        };
        let origins = profile.origins_of(credential);
        let reaches =
            endpoints.iter().flat_map(|(e, programs)| Reach::within(e, &origins, programs));
        bindings.push(Binding {
            provider: Arc::clone(provider),
            index,
            name: credential.name.clone(),
            key: credential.key().to_owned(),
            variables: parts.iter().flat_map(|part| part.env_vars.clone()).collect(),
            spellings: Spellings::new(parts.iter().flat_map(|part| part.spellings())),
            placement: Placement::new(profile, index)
                .map_err(|problem| AttachError::Profile { provider: name(), problem })?,
            reaches: reaches.collect(),
            routed: base.is_some_and(|base| credential.may_go_to(base)),
            external: credential.refresh.as_ref().and_then(|r| External::new(r, &to.files)),
        });
    }
    Ok(bindings)
}

impl crate::Profile {
    /// Where a credential may go. None stands for all of the profile's endpoints.
    fn origins_of(&self, credential: &Credential) -> Vec<Origin> {
        match self.inference.as_ref().map(|inference| &inference.base_url.origin) {
            Some(base) if credential.endpoints.is_empty() && !self.endpoints.is_empty() => {
                vec![base.clone(), Origin { port: None, plain: false, ..base.clone() }]
            }
            _ => credential.endpoints.clone(),
        }
    }

    /// The hosts to which one of its credentials can go.
    pub fn hosts_of(&self, credential: &Credential) -> Vec<keyfence_policy::HostPattern> {
        let mut hosts: Vec<_> = match self.origins_of(credential).as_slice() {
            [] => self.endpoints.iter().filter_map(|endpoint| endpoint.host.clone()).collect(),
            origins => origins.iter().map(|origin| origin.host.clone()).collect(),
        };
        hosts.dedup();
        hosts
    }
}
