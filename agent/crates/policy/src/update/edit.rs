//! The changes that an update makes to single endpoints.

use super::Place;
use crate::model::{Access, AllowRule, Endpoint, Entry, Protocol, Rule, WEBSOCKET_TEXT};

/// Adds an endpoint to a list, pooling its rules with one that differs in nothing else.
pub(crate) fn absorb(endpoints: &mut Vec<Endpoint>, mut new: Endpoint) {
    if endpoints.contains(&new) {
        return;
    }
    let shell = |endpoint: &mut Endpoint| {
        let rules = (std::mem::take(&mut endpoint.rules), std::mem::take(&mut endpoint.deny_rules));
        let shell = endpoint.clone();
        (endpoint.rules, endpoint.deny_rules) = rules;
        shell
    };
    let (wanted, protocol) = (shell(&mut new), new.protocol());
    for existing in endpoints.iter_mut() {
        if existing.host == new.host && existing.protocol() == protocol && shell(existing) == wanted
        {
            new.rules.into_iter().for_each(|rule| push_new(&mut existing.rules, rule));
            new.deny_rules.into_iter().for_each(|rule| push_new(&mut existing.deny_rules, rule));
            return;
        }
    }
    endpoints.push(new);
}

/// Changes the endpoints that `fits` picks, at this port only.
pub(super) fn edit(
    entry: &mut Entry,
    place: &Place,
    fits: impl Fn(&Endpoint) -> bool,
    change: impl Fn(&mut Endpoint),
) {
    let mut other_ports = Vec::new();
    for endpoint in entry.endpoints.iter_mut().filter(|endpoint| fits(endpoint)) {
        if endpoint.ports().any(|port| port != place.port) {
            let mut rest = endpoint.clone();
            drop_port(&mut rest, place.port);
            other_ports.push(rest);
            (endpoint.port, endpoint.ports) = (Some(place.port), Vec::new());
        }
        change(endpoint);
    }
    entry.endpoints.extend(other_ports);
}

pub(super) fn drop_port(endpoint: &mut Endpoint, port: u16) {
    endpoint.port.take_if(|own| *own == port);
    endpoint.ports.retain(|own| *own != port);
}

pub(super) fn takes_http_rules(endpoint: &Endpoint) -> bool {
    !endpoint.protocol().reads_body()
}

pub(super) fn push_allow(endpoint: &mut Endpoint, rule: &Rule) {
    inspect(endpoint);
    let protocol = endpoint.protocol();
    let methods: &[&str] = match (endpoint.access.take(), protocol) {
        (None, _) => &[],
        (Some(Access::Full), _) => &["*"],
        (Some(Access::ReadOnly), Protocol::Websocket) => &["GET"],
        (Some(Access::ReadWrite), Protocol::Websocket) => &["GET", WEBSOCKET_TEXT],
        (Some(Access::ReadOnly), _) => &["GET", "OPTIONS"],
        (Some(Access::ReadWrite), _) => &["GET", "OPTIONS", "POST", "PUT", "PATCH"],
    };
    let preset = methods.iter().map(|method| Rule::http(method, crate::Pattern::any_path()));
    for allow in preset.chain([rule.clone()]) {
        push_new(&mut endpoint.rules, AllowRule { allow });
    }
}

pub(super) fn push_deny(endpoint: &mut Endpoint, rule: &Rule) {
    if !endpoint.is_inspected() {
        endpoint.access = Some(Access::Full);
        endpoint.allow_encoded_slash = true;
    }
    inspect(endpoint);
    push_new(&mut endpoint.deny_rules, rule.clone());
}

fn inspect(endpoint: &mut Endpoint) {
    if endpoint.protocol.is_none_or(|protocol| protocol == Protocol::Tcp) {
        endpoint.protocol = Some(Protocol::Rest);
    }
}

fn push_new<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}
