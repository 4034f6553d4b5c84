//! What is printed when providers join or leave a sandbox.

use super::layout::{block, count, join, lines, section, shell_word, some};
use keyfence_provider::{
    CredentialSummary, EndpointSummary, INFERENCE_HOST, ProviderSummary, RouteSummary,
};

const HOLDS_AT_ONCE: &str = "The change holds from the sandbox's next request.";

/// `provider attach`. `environment` is the provider's, for shells that are already running.
pub fn attached(
    provider: &ProviderSummary,
    sandbox: &str,
    environment: &[(String, String)],
) -> String {
    let title = format!("Attached provider '{}' to sandbox '{sandbox}'", provider.name);
    let endpoint = |endpoint: &EndpointSummary| {
        let EndpointSummary { address, access, protocol, enforcement, deny_rules } = endpoint;
        let denies = if *deny_rules > 0 {
            format!(", {}", count(*deny_rules, "deny rule"))
        } else {
            String::new()
        };
        format!("{address} ({access}, {protocol}, {enforcement}{denies})")
    };
    let mut reach = section("Endpoints injected:", provider.profile.endpoints.iter().map(endpoint));
    reach.extend(
        some(join(&provider.profile.binaries, ", ")).map(|list| format!("Binaries: {list}")),
    );
    let ways = provider.credentials.iter().map(|c| format!("{} via {}", c.key(), c.via));
    let injection =
        some(join(ways, ", ")).map(|ways| format!("Credential injection: proxy-side ({ways})"));
    let pairs = environment.iter().map(|(name, value)| format!("{name}={}", shell_word(value)));
    let export = some(join(pairs, " ")).map(|pairs| format!("export {pairs}"));
    let export = section("In a shell that is already running there:", export);
    block([vec![title], reach, Vec::from_iter(injection), export, lines([HOLDS_AT_ONCE])])
}

/// `provider detach`.
pub fn detached(provider: &ProviderSummary, sandbox: &str) -> String {
    let title = format!("Detached provider '{}' from sandbox '{sandbox}'", provider.name);
    let removed =
        section("Removed endpoints:", provider.profile.endpoints.iter().map(|e| &e.address));
    let keys = some(join(provider.credentials.iter().map(CredentialSummary::key), ", "));
    let disabled = keys.map(|keys| format!("Credential injection for {keys} disabled."));
    block([vec![title], removed, Vec::from_iter(disabled), lines([HOLDS_AT_ONCE])])
}

/// What `sandbox create` says of its providers.
pub fn launched(providers: &[ProviderSummary], routes: &[RouteSummary]) -> String {
    let row = |ProviderSummary { name, profile, .. }: &ProviderSummary| {
        let notes = [
            Some(count(profile.endpoints.len(), "endpoint")),
            (profile.deny_rules > 0).then(|| count(profile.deny_rules, "deny rule")),
            profile.inference.as_ref().map(|_| "inference enabled".to_owned()),
        ];
        format!("{name}:  {}", join(notes.into_iter().flatten(), ", "))
    };
    let total = providers.iter().map(|provider| provider.profile.endpoints.len()).sum();
    let policy = [
        "Policy auto-configured".into(),
        format!("{} injected from providers", count(total, "endpoint")),
    ];
    let policy = if total > 0 { policy.into() } else { Vec::new() };
    block([section("Providers attached:", providers.iter().map(row)), policy]) + &inference(routes)
}

/// A sandbox's routes through inference.local, or nothing if it has none.
pub fn inference(routes: &[RouteSummary]) -> String {
    let Some(first) = routes.first() else { return String::new() };
    let width = routes.iter().map(|route| route.prefix.len()).max().unwrap_or(0);
    let row = |RouteSummary { prefix, host, protocols, .. }: &RouteSummary| {
        let prefix = if routes.len() > 1 { format!("/{prefix:width$}") } else { String::new() };
        let protocol = protocols.first().map_or("", |protocol| protocol.as_str());
        format!("{INFERENCE_HOST}{prefix} -> {host} ({protocol})")
    };
    let default =
        format!("Default route: {INFERENCE_HOST} -> {} (first inference provider)", first.prefix);
    let rows = ["Inference auto-configured".to_owned()].into_iter().chain(routes.iter().map(row));
    block([rows.collect(), Vec::from_iter((routes.len() > 1).then_some(default))])
}
