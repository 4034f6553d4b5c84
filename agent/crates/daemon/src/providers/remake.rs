//! Changes what is fixed in a live provider, by putting another in its place.

use std::sync::Arc;

use keyfence_audit::Action;
use keyfence_provider::{LiveProvider, Provider};

use crate::{
    agent::Agent,
    caller::Caller,
    failure::{Failure, Result},
    sandboxes::Cause,
    state::providers::Held,
    store::{Durability, Writer},
};

impl Agent {
    pub(super) async fn change_binaries(
        &self,
        caller: &Caller,
        name: &str,
        add: &[String],
        remove: &[String],
    ) -> Result<()> {
        let _turn = self.turn_of(caller.owner).await;
        let held = self.provider(caller.owner, name)?;
        let kind = held.live.profile().id.clone();
        let _busy = self.occupy(caller.owner, name, &kind)?;
        let profile = self.profiles.lock().get(caller.owner, &kind)?;
        let remake = |provider: Provider| {
            provider.with_binaries(&profile, add, remove).map_err(Failure::invalid)
        };
        let cause = Cause::new(caller, Action::Update, "provider", name);
        self.remake_providers(&[held], remake, &cause, |_| Ok(())).await?;
        self.note(caller, Action::Update, "provider", name);
        Ok(())
    }

    /// Brings all of these providers and their sandboxes up to date, or none, and names the
    /// sandboxes. The caller has the turn of each owner.
    pub async fn remake_providers(
        &self,
        affected: &[Arc<Held>],
        remake: impl Fn(Provider) -> Result<Provider>,
        cause: &Cause,
        also: impl FnOnce(&Writer) -> anyhow::Result<()>,
    ) -> Result<Vec<String>> {
        // A refresh token is single-use, so the old refreshers must be done before it is copied.
        let mut renewed = Vec::new();
        for held in affected {
            held.refresher.stop().await;
            let live = |provider| (held.owner, LiveProvider::new(provider, self.host(held.owner)));
            renewed.push(remake(held.live.latest().await).map(live));
        }
        let outcome = async {
            let renewed = renewed.into_iter().collect::<Result<Vec<_>>>()?;
            let changes = self.recompose_with(&renewed).await?;
            let sandboxes = changes.iter().map(|change| change.name().to_owned()).collect();
            self.commit(changes, cause, Durability::Disk, |writer| {
                for (owner, live) in &renewed {
                    let secret = live.provider().to_secret_bytes()?;
                    writer.provider(*owner, live.name(), &live.profile().id, &secret)?;
                }
                also(writer)
            })?;
            Ok::<_, Failure>((renewed, sandboxes))
        };
        let (current, outcome) = match outcome.await {
            Ok((renewed, sandboxes)) => (renewed, Ok(sandboxes)),
            Err(failure) => (
                affected.iter().map(|held| (held.owner, held.live.clone())).collect(),
                Err(failure),
            ),
        };
        current.into_iter().for_each(|(owner, live)| self.hold(owner, live));
        outcome
    }
}
