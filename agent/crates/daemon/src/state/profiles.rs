//! The profiles that each user can see: their own, then the shared ones, then the built-in ones.

use std::{collections::BTreeMap, sync::Arc};

use indexmap::IndexMap;
use keyfence_provider::{Profile, profile::builtin};

use crate::{
    failure::{Failure, Result},
    store::Store,
};

/// By owner and id. A shared profile has no owner.
#[derive(Clone)]
pub struct Profiles(pub BTreeMap<(Option<u32>, String), Arc<Profile>>);

impl Profiles {
    pub fn load(store: &Store) -> anyhow::Result<Self> {
        let parse = |(owner, yaml): (Option<u32>, String)| {
            let profile = Profile::parse("a stored profile", yaml.as_bytes())?.profile;
            Ok(((owner, profile.id.clone()), Arc::new(profile)))
        };
        store.profiles()?.into_iter().map(parse).collect::<anyhow::Result<_>>().map(Self)
    }

    /// The registered profile that `owner` means by `id`, and whose it is.
    pub fn registered(&self, owner: u32, id: &str) -> Option<(Option<u32>, &Arc<Profile>)> {
        [Some(owner), None]
            .into_iter()
            .find_map(|scope| Some((scope, self.0.get(&(scope, id.to_owned()))?)))
    }

    pub fn get(&self, owner: u32, id: &str) -> Result<Arc<Profile>> {
        let registered = self.registered(owner, id).map(|(_, profile)| profile.clone());
        registered.or_else(|| builtin::get(id).cloned().map(Arc::new)).ok_or_else(|| {
            Failure::not_found(format_args!(
                "there is no provider type '{id}'; `keyfence provider types` lists them"
            ))
        })
    }

    /// A built-in profile comes with its comments.
    pub fn yaml(&self, owner: u32, id: &str) -> Result<String> {
        match builtin::source(id).filter(|_| self.registered(owner, id).is_none()) {
            Some(source) => Ok(source.to_owned()),
            None => Ok(self.get(owner, id)?.to_yaml()),
        }
    }

    pub fn all(&self, owner: u32) -> Vec<&Profile> {
        let of = |wanted| {
            self.0
                .iter()
                .filter(move |((scope, _), _)| *scope == wanted)
                .map(|(_, profile)| &**profile)
        };
        let shadowing = builtin::all().iter().chain(of(None)).chain(of(Some(owner)));
        shadowing
            .map(|profile| (&profile.id, profile))
            .collect::<IndexMap<_, _>>()
            .into_values()
            .collect()
    }
}
