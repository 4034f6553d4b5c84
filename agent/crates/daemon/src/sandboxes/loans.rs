//! Makes grants that end, and ends them.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use keyfence_policy::{Binary, Endpoint, Entries, Update, update::Merged};
use keyfence_provider::split_level;

use super::Cause;
use crate::{
    agent::Agent,
    failure::{Failure, Result},
    state::{
        loans::{Lent, Loan},
        sandboxes::{Record, Sandbox},
    },
};

/// Timers stand still while the machine sleeps, so the wall clock is read this often.
const GLANCE: Duration = Duration::from_secs(1);

impl Record {
    /// Call it before attaching `providers`. The newest attachment says whether one ends, but what
    /// it then goes back to is still what was never lent.
    pub(super) fn lend_providers(&mut self, providers: &[String], until: Option<Timestamp>) {
        for (name, _) in providers.iter().map(|text| split_level(text)) {
            let earlier = self.loans.extract_if(.., |loan| loan.lent.is_of(name)).last();
            let provider = name.to_owned();
            let lent = match earlier {
                Some(loan) => loan.lent,
                None if !self.providers.contains(&provider) => Lent::Provider(provider),
                None => Lent::Level { provider, back_to: self.levels.get(name).cloned() },
            };
            self.loans.extend(until.map(|until| Loan { until, lent }));
        }
    }

    /// The entries after `update`. What ends and what stays never share an entry, so an end takes
    /// away exactly what was lent.
    pub(super) fn merge(
        &mut self,
        update: &Update,
        until: Option<Timestamp>,
        default_binaries: impl Fn(&Endpoint) -> Vec<Binary>,
    ) -> Result<Merged> {
        let Some(until) = until else { return self.merge_for_good(update, default_binaries) };
        if update.removes() || !update.add_deny.is_empty() {
            return Err(Failure::invalid("only an addition that allows can be made for a time"));
        }
        let name = update.rule_name.clone();
        let name = name.unwrap_or_else(|| format!("temporary_{}", self.revision + 1));
        let update = Update { rule_name: Some(name), ..update.clone() };
        let lent = update.apply(&Entries::new(), default_binaries).map_err(Failure::invalid)?;
        let names = lent.entries.keys().cloned();
        self.loans.extend(names.map(|name| Loan { until, lent: Lent::Entry(name) }));
        Ok(Merged { entries: beside(self.entries.clone(), lent.entries)?, ..lent })
    }

    /// A removal reaches every entry. A deny rule goes to those that end as well as to one that stays.
    fn merge_for_good(
        &self,
        update: &Update,
        default_binaries: impl Fn(&Endpoint) -> Vec<Binary>,
    ) -> Result<Merged> {
        let apply = |update: &Update, entries: &Entries| {
            update.apply(entries, &default_binaries).map_err(Failure::invalid)
        };
        let is_lent = |name: &String| {
            update.rule_name.as_ref() != Some(name)
                && self.loans.iter().any(|loan| loan.lent == Lent::Entry(name.clone()))
        };
        if !update.adds() || !self.entries.keys().any(is_lent) {
            return apply(update, &self.entries);
        }
        let (removals, additions) = update.split();
        let left = match update.removes() {
            true => apply(&removals, &self.entries)?.entries,
            false => self.entries.clone(),
        };
        let (mut lent, kept): (Entries, Entries) =
            left.into_iter().partition(|(name, _)| is_lent(name));
        if !update.add_deny.is_empty() {
            let denials =
                Update { add_endpoints: Vec::new(), add_allow: Vec::new(), ..additions.clone() };
            lent = apply(&denials, &lent)?.entries;
            lent.retain(|name, _| is_lent(name));
        }
        let merged = apply(&additions, &kept)?;
        Ok(Merged { entries: beside(merged.entries, lent)?, ..merged })
    }

    /// So that an end does not take away a later grant of the same name.
    pub(super) fn forget_idle_loans(&mut self) {
        self.loans.retain(|loan| match &loan.lent {
            Lent::Provider(provider) | Lent::Level { provider, .. } => {
                self.providers.contains(provider)
            }
            Lent::Entry(name) => self.entries.contains_key(name),
            Lent::Waiver(waiver) => self.waivers.contains(waiver),
        });
    }

    fn take_back(&mut self, lent: &Lent) {
        match lent {
            Lent::Provider(name) => {
                self.providers.retain(|attached| attached != name);
                self.levels.remove(name);
            }
            Lent::Level { provider, back_to } => {
                self.levels.remove(provider);
                self.levels.extend(back_to.clone().map(|level| (provider.clone(), level)));
            }
            Lent::Entry(name) => drop(self.entries.shift_remove(name)),
            Lent::Waiver(waiver) => self.waivers.retain(|other| other != waiver),
        }
    }
}

fn beside(mut entries: Entries, more: Entries) -> Result<Entries> {
    if let Some(name) = more.keys().find(|name| entries.contains_key(*name)) {
        return Err(Failure::conflict(format_args!(
            "a grant that ends needs an entry to itself, and `{name}` is taken; choose another with --rule-name"
        )));
    }
    entries.extend(more);
    Ok(entries)
}

impl Agent {
    /// Runs for as long as the sandbox has a network. One whose grant cannot be ended loses that.
    pub(super) async fn end_loans(self: Arc<Self>, sandbox: Arc<Sandbox>) {
        while let Ok(gate) = sandbox.gate() {
            let left = sandbox.record().next_end().map(|end| Timestamp::now().duration_until(end));
            match left {
                None => sandbox.changed.notified().await,
                Some(left) if left.is_positive() => {
                    tokio::time::sleep(left.unsigned_abs().min(GLANCE)).await
                }
                Some(_) => {
                    if let Err(failure) = self.end_due_loans(&sandbox).await {
                        let (name, why) = (&sandbox.name, failure.message());
                        tracing::error!(
                            "cutting off sandbox '{name}', whose grant cannot be ended: {why}"
                        );
                        return gate.close();
                    }
                }
            }
        }
    }

    /// Also under a global policy, or lifting that would bring the grant back.
    async fn end_due_loans(&self, sandbox: &Arc<Sandbox>) -> Result<()> {
        let _turn = self.turn_of(sandbox.owner).await;
        let (mut record, now) = (Record::clone(&sandbox.record()), Timestamp::now());
        let due = Vec::from_iter(record.loans.extract_if(.., |loan| loan.until <= now));
        if due.is_empty() {
            return Ok(());
        }
        due.iter().for_each(|loan| record.take_back(&loan.lent));
        let context = self.context(&record)?;
        let change = self.prepare(sandbox, record, &context).await?;
        let names = Vec::from_iter(due.iter().map(|loan| loan.lent.to_string())).join(", ");
        self.commit_one(change, &Cause::expiry(sandbox.owner, &names))
    }
}
