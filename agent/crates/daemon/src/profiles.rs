//! Registering and removing profiles.

use std::sync::Arc;

use keyfence_api::Registered;
use keyfence_audit::Action;
use keyfence_provider::{Profile, Provider};

use super::{
    agent::Agent,
    caller::Caller,
    failure::{Failure, Result},
    sandboxes::Cause,
    state::{profiles::Profiles, providers::Held},
    store::{Durability, Writer},
};

impl Agent {
    /// Registers a profile, and brings every provider and sandbox that uses it up to date, or none.
    pub async fn register_profile(
        &self,
        caller: &Caller,
        profile: Profile,
        shared: bool,
    ) -> Result<Registered> {
        let (scope, _turn) = self.profile_scope(caller, shared).await?;
        let (id, profile) = (profile.id.clone(), Arc::new(profile));
        // Aliases can make it larger than the file it came from, and the next start must read it.
        let yaml = profile.to_yaml();
        Profile::parse("the profile, written out in full", yaml.as_bytes())
            .map_err(Failure::invalid)?;
        let mut profiles = self.profiles.lock().clone();
        profiles.0.insert((scope, id.clone()), profile.clone());
        let affected = self.providers_using(&profiles, scope, &id)?;

        let cause = Cause::new(caller, Action::Update, "profile", &id);
        let remake = |provider: Provider| {
            provider.with_profile(&profile).map_err(|error| {
                Failure::conflict(error).within(format_args!("provider '{}'", provider.name()))
            })
        };
        let store = |writer: &Writer| writer.profile(scope, &id, Some(&yaml));
        let sandboxes = self.remake_providers(&affected, remake, &cause, store).await?;
        self.profiles.lock().0.insert((scope, id.clone()), profile);
        self.note(caller, Action::Create, "profile", &id);
        Ok(Registered { id, sandboxes })
    }

    pub async fn remove_profile(&self, caller: &Caller, id: &str, shared: bool) -> Result<()> {
        let (scope, _turn) = self.profile_scope(caller, shared).await?;
        let (profiles, key) = (self.profiles.lock().clone(), (scope, id.to_owned()));
        if !profiles.0.contains_key(&key) {
            let whose = if shared { "there is no shared" } else { "you have registered no" };
            return Err(Failure::not_found(format_args!("{whose} profile '{id}'")));
        }
        if let Some(held) = self.providers_using(&profiles, scope, id)?.first() {
            return Err(Failure::conflict(format_args!(
                "provider '{}' uses profile '{id}'; delete it first",
                held.live.name()
            )));
        }
        self.store.write(Durability::Disk, |writer| writer.profile(scope, id, None))?;
        self.profiles.lock().0.remove(&key);
        self.note(caller, Action::Delete, "profile", id);
        Ok(())
    }

    async fn profile_scope(
        &self,
        caller: &Caller,
        shared: bool,
    ) -> Result<(Option<u32>, super::agent::Turn<'_>)> {
        if !shared {
            return Ok((Some(caller.owner), self.turn_of(caller.owner).await));
        }
        caller.require_root("change shared profiles")?;
        Ok((None, self.turn_of_everyone().await))
    }

    /// The providers whose type, among `profiles`, is the one that `scope` has registered as `id`.
    fn providers_using(
        &self,
        profiles: &Profiles,
        scope: Option<u32>,
        id: &str,
    ) -> Result<Vec<Arc<Held>>> {
        let uses = |owner, kind: &str| {
            kind == id && profiles.registered(owner, id).is_some_and(|(found, _)| found == scope)
        };
        let providers = self.providers.lock();
        if providers.busy().any(|(owner, kind)| uses(owner, kind)) {
            return Err(Failure::conflict(format_args!(
                "a provider of type '{id}' is being created or changed; try again"
            )));
        }
        Ok(providers
            .all()
            .filter(|held| uses(held.owner, &held.live.profile().id))
            .cloned()
            .collect())
    }
}
