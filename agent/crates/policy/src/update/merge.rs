//! Merges an update into a user's entries without granting a (binary, endpoint) pair that nobody
//! declared.

use std::collections::HashSet;

use super::edit::{absorb, drop_port, edit, push_allow, push_deny, takes_http_rules};
use super::{Place, PlacedRule, Update};
use crate::invalid::{Invalid, require};
use crate::model::{Binary, Endpoint, Entries, Protocol, check_entry_name};
use crate::text::some_of;

/// The entries after an update.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Merged {
    pub entries: Entries,
    /// What was decided on the user's behalf, to be shown to them.
    pub notes: Vec<String>,
}

impl Update {
    /// Works out the entries that result. `default_binaries` says who a new entry is for when the
    /// update does not.
    pub fn apply(
        &self,
        entries: &Entries,
        default_binaries: impl Fn(&Endpoint) -> Vec<Binary>,
    ) -> Result<Merged, Invalid> {
        self.merge(entries.clone(), default_binaries)
    }

    pub(crate) fn merge(
        &self,
        entries: Entries,
        default_binaries: impl Fn(&Endpoint) -> Vec<Binary>,
    ) -> Result<Merged, Invalid> {
        let (adds, removes) = (self.adds(), self.removes());
        require(adds || removes, "the update adds nothing and removes nothing")?;
        require(adds || self.binaries.is_empty(), "`--binary` goes with something to add")?;
        self.rule_name.as_deref().map_or(Ok(()), check_entry_name)?;
        self.add_allow.iter().try_for_each(|allow| allow.rule.validate(Protocol::Rest, true))?;
        self.add_deny.iter().try_for_each(|deny| deny.rule.validate(Protocol::Rest, false))?;

        let mut merged = Merged { entries, notes: Vec::new() };
        for name in &self.remove_rules {
            check_entry_name(name)?;
            if merged.entries.shift_remove(name).is_none() {
                return Err(Invalid::new(format!(
                    "there is no entry `{name}` in the user's layer"
                )));
            }
        }
        for place in &self.remove_endpoints {
            self.remove_endpoint(&mut merged.entries, place)?;
        }
        let mut added = self.add_endpoints.clone();
        for allow in &self.add_allow {
            self.add_allow(&mut merged, &mut added, allow)?;
        }
        for endpoint in added {
            self.add_endpoint(&mut merged, endpoint, &default_binaries)?;
        }
        for deny in &self.add_deny {
            self.add_deny(&mut merged, deny)?;
        }
        Ok(merged)
    }

    fn selects(&self, name: &str) -> bool {
        self.rule_name.as_deref().is_none_or(|wanted| wanted == name)
    }

    fn remove_endpoint(&self, entries: &mut Entries, place: &Place) -> Result<(), Invalid> {
        let mut found = false;
        entries.retain(|name, entry| {
            if !self.selects(name) || !entry.endpoints.iter().any(|endpoint| place.names(endpoint))
            {
                return true;
            }
            found = true;
            entry.endpoints.retain_mut(|endpoint| {
                if place.names(endpoint) {
                    drop_port(endpoint, place.port);
                }
                endpoint.ports().next().is_some()
            });
            !entry.endpoints.is_empty()
        });
        require(found, &format!("no entry in the user's layer has the endpoint {place}"))
    }

    /// A rule goes to the endpoint that this update adds, else to the one that is there for the
    /// same binaries, else to a new one.
    fn add_allow(
        &self,
        Merged { entries, notes }: &mut Merged,
        added: &mut Vec<Endpoint>,
        allow: &PlacedRule,
    ) -> Result<(), Invalid> {
        let PlacedRule { place, rule } = allow;
        let fits = |endpoint: &Endpoint| place.names(endpoint) && takes_http_rules(endpoint);
        let mut own = added.iter_mut().filter(|endpoint| fits(endpoint)).peekable();
        if own.peek().is_some() {
            own.for_each(|endpoint| push_allow(endpoint, rule));
            return Ok(());
        }
        let covers_rule = |endpoint: &Endpoint| fits(endpoint) && endpoint.path.is_none();
        let holders: Vec<_> = entries
            .iter()
            .filter(|(name, entry)| self.selects(name) && entry.endpoints.iter().any(covers_rule))
            .filter(|(_, entry)| self.binaries.is_empty() || same(&entry.binaries, &self.binaries))
            .map(|(name, _)| name.clone())
            .collect();
        if holders.len() > 1 && self.binaries.is_empty() {
            return Err(Invalid::new(format!(
                "{place} is in several entries ({}); choose with --rule-name or --binary",
                some_of(&holders)
            )));
        }
        match holders.first().and_then(|name| entries.get_mut(name)) {
            Some(entry) => {
                if entry
                    .endpoints
                    .iter()
                    .any(|endpoint| covers_rule(endpoint) && !endpoint.is_inspected())
                {
                    notes.push(now_inspected(place));
                }
                edit(entry, place, covers_rule, |endpoint| push_allow(endpoint, rule));
            }
            None => {
                let mut endpoint = place.endpoint();
                push_allow(&mut endpoint, rule);
                added.push(endpoint);
            }
        }
        Ok(())
    }

    fn add_endpoint(
        &self,
        merged: &mut Merged,
        endpoint: Endpoint,
        default_binaries: &impl Fn(&Endpoint) -> Vec<Binary>,
    ) -> Result<(), Invalid> {
        endpoint.validate()?;
        let name = self.rule_name.clone().unwrap_or_else(|| entry_name("allow", &endpoint));
        let binaries = match merged.entries.get(&name) {
            _ if !self.binaries.is_empty() => self.binaries.clone(),
            Some(entry) if !entry.binaries.is_empty() => entry.binaries.clone(),
            _ => {
                let binaries = default_binaries(&endpoint);
                require(
                    !binaries.is_empty(),
                    &format!("say who may reach {endpoint}, with --binary"),
                )?;
                let paths: Vec<_> = binaries.iter().map(|binary| binary.path.to_string()).collect();
                merged.notes.push(format!(
                    "no --binary was given, so {endpoint} is for {}",
                    paths.join(", ")
                ));
                binaries
            }
        };
        if endpoint.grants_nothing() && self.add_deny.is_empty() {
            merged.notes.push(format!(
                "{endpoint} has no access level and no rules, so it allows no request"
            ));
        }
        merged.insert(&name, endpoint, binaries);
        Ok(())
    }

    /// A deny goes to every endpoint at its place, since denying more is safe.
    fn add_deny(&self, merged: &mut Merged, deny: &PlacedRule) -> Result<(), Invalid> {
        let PlacedRule { place, rule } = deny;
        let fits = |endpoint: &Endpoint| {
            place.names(endpoint) && takes_http_rules(endpoint) && endpoint.path.is_none()
        };
        let mut uncovered: Vec<_> = self.binaries.iter().collect();
        let mut found = false;
        for (name, entry) in &mut merged.entries {
            let only_these = self.binaries.is_empty()
                || entry.binaries.iter().all(|own| self.binaries.contains(own));
            if self.selects(name) && only_these && entry.endpoints.iter().any(fits) {
                edit(entry, place, fits, |endpoint| push_deny(endpoint, rule));
                uncovered.retain(|binary| !entry.binaries.contains(binary));
                found = true;
            }
        }
        if found && uncovered.is_empty() {
            return Ok(());
        }
        let endpoint = Endpoint {
            protocol: Some(Protocol::Rest),
            deny_rules: vec![rule.clone()],
            ..place.endpoint()
        };
        let binaries = if uncovered.is_empty() {
            vec!["/**".parse()?]
        } else {
            uncovered.into_iter().cloned().collect()
        };
        let name = self.rule_name.clone().unwrap_or_else(|| entry_name("deny", &endpoint));
        merged.notes.push(now_inspected(place));
        merged.insert(&name, endpoint, binaries);
        Ok(())
    }
}

impl Merged {
    /// Puts an endpoint in the entry `name`, or in `name_2` and so on where that would give some
    /// binary more than was declared.
    fn insert(&mut self, name: &str, endpoint: Endpoint, binaries: Vec<Binary>) {
        for candidate in
            [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}_{number}")))
        {
            let is_new = !self.entries.contains_key(&candidate);
            let entry = self.entries.entry(candidate.clone()).or_default();
            let has_all = binaries.iter().all(|binary| entry.binaries.contains(binary));
            if has_all && entry.endpoints.contains(&endpoint) {
                return;
            }
            if is_new
                || same(&entry.binaries, &binaries)
                || entry.endpoints == std::slice::from_ref(&endpoint)
            {
                absorb(&mut entry.endpoints, endpoint);
                for binary in binaries {
                    if !entry.binaries.contains(&binary) {
                        entry.binaries.push(binary);
                    }
                }
                if candidate != name {
                    self.notes.push(format!(
                        "entry `{name}` is for other binaries, so this went to `{candidate}`"
                    ));
                }
                return;
            }
        }
    }
}

fn now_inspected(place: &Place) -> String {
    format!(
        "{place} is now inspected, and a request there needs a rule or access level that allows it"
    )
}

fn same(left: &[Binary], right: &[Binary]) -> bool {
    left.iter().collect::<HashSet<_>>() == right.iter().collect()
}

fn entry_name(verb: &str, endpoint: &Endpoint) -> String {
    let host = endpoint.host.as_ref().map_or("any", |host| host.as_str()).replace('*', "any");
    let host = host.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    format!("{verb}_{host}_{}", endpoint.ports().next().unwrap_or_default())
}
