//! Refuses a set of providers in which two would claim the same variable or slot.

use std::sync::Arc;

use super::binding::{Binding, Reach};
use crate::profile::hosts_overlap;
use crate::refresh::LiveProvider;

/// Why providers cannot be attached together, or not under this policy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AttachError {
    #[error("provider '{0}' is attached twice")]
    Twice(String),
    #[error("providers '{first}' and '{second}' both set {variable}; attach only one of them")]
    Variable { first: String, second: String, variable: String },
    #[error("providers '{first}' and '{second}' both fill {slot}; attach only one of them")]
    Slot { first: String, second: String, slot: String },
    #[error(
        "the policy binds provider '{provider}' to {endpoint}, but `credential_binding` is only \
         for a provider whose profile has no endpoints"
    )]
    HasEndpoints { provider: String, endpoint: String },
    #[error(
        "the policy binds provider '{provider}' to {endpoint}, which is not inspected, so no \
         credential can be added there; give it a `protocol`"
    )]
    Uninspected { provider: String, endpoint: String },
    #[error("the profile of provider '{provider}' cannot be used: {problem}")]
    Profile { provider: String, problem: String },
}

pub(super) fn check(
    providers: &[Arc<LiveProvider>],
    bindings: &[Arc<Binding>],
) -> Result<(), AttachError> {
    for (count, later) in providers.iter().enumerate() {
        for earlier in providers.iter().take(count) {
            let (first, second) = (earlier.name().to_owned(), later.name().to_owned());
            if first == second {
                return Err(AttachError::Twice(first));
            }
            // The first keeps the variable and the slot, and the second has its route by name.
            if earlier.profile().serves_models() && later.profile().serves_models() {
                continue;
            }
            // Their placeholder is the same, and stands for another secret at each server.
            let are_siblings = earlier.profile().id == later.profile().id
                && [earlier, later].iter().any(|live| !live.provider().is_default());
            if let Some(variable) = shared_variable(earlier, later).filter(|_| !are_siblings) {
                return Err(AttachError::Variable { first, second, variable });
            }
            let of = |provider| bindings.iter().filter(move |b| Arc::ptr_eq(&b.provider, provider));
            if let Some(slot) = of(earlier).find_map(|a| of(later).find_map(|b| shared_slot(a, b)))
            {
                return Err(AttachError::Slot { first, second, slot });
            }
        }
    }
    Ok(())
}

fn shared_variable(a: &LiveProvider, b: &LiveProvider) -> Option<String> {
    // A plain variable has a value, on which two providers may agree.
    fn variables(provider: &LiveProvider) -> impl Iterator<Item = (&String, Option<&String>)> {
        let profile = provider.profile();
        let secret = profile.credentials.iter().flat_map(|credential| &credential.env_vars);
        secret.map(|name| (name, None)).chain(profile.env.iter().map(|(name, v)| (name, Some(v))))
    }
    let clashes = |(name, value): &(&String, Option<&String>)| {
        variables(b).any(|(other, theirs)| other == *name && (value.is_none() || *value != theirs))
    };
    variables(a).find(clashes).map(|(name, _)| name.clone())
}

fn shared_slot(a: &Binding, b: &Binding) -> Option<String> {
    let pairs =
        a.reaches.iter().flat_map(|ours| b.reaches.iter().map(move |theirs| (ours, theirs)));
    pairs.filter(|(ours, theirs)| overlap(ours, theirs)).find_map(|(ours, theirs)| {
        let host = ours.host().or(theirs.host());
        let their_slots = b.placement.keys_at(host);
        let slot = a.placement.keys_at(host).into_iter().find(|key| their_slots.contains(key))?;
        let binary = ours.programs.shared_with(&theirs.programs)?;
        Some(format!("{slot} at {} for {binary}", host.map_or("any host", |host| host.as_str())))
    })
}

fn overlap(a: &Reach, b: &Reach) -> bool {
    a.host().zip(b.host()).is_none_or(|(a, b)| hosts_overlap(a, b))
        && a.endpoint.ports().any(|port| b.endpoint.ports().any(|other| other == port))
}
