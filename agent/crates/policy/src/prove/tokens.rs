//! Compares a token's recorded scopes with what the rules let it be used for.
//!
//! Scopes have no common grammar, so this goes by their words, and flags only a wide gap.

use super::compare::Gain;
use super::{CredentialScope, Finding, Risk};

const READS: [&str; 7] = ["GET", "HEAD", "OPTIONS", "query", "subscription", "list", "fetch"];
/// GitHub's and GitLab's scopes that write without saying so.
const WRITING_SCOPES: [&str; 7] =
    ["repo", "public_repo", "workflow", "gist", "user", "project", "api"];
const ADMIN_WORDS: [&str; 4] = ["admin", "delete", "sudo", "manage"];

/// `uses` is everything that the credential's binaries can do at its hosts.
pub(super) fn excess(scope: &CredentialScope, uses: &[Gain]) -> Option<Finding> {
    let inspected = uses.iter().filter(|gain| gain.statement.is_some());
    let writes: Vec<(&str, &str)> = inspected
        .flat_map(|gain| &gain.examples)
        .map(|(action, example)| (action.as_str(), example.path.as_deref().unwrap_or_default()))
        // A git fetch is a POST, and what carries a GraphQL subscription is a message.
        .filter(|(action, path)| !READS.contains(action) && !path.ends_with("/git-upload-pack"))
        .filter(|(action, path)| *action != crate::WEBSOCKET_TEXT || !path.contains("graphql"))
        .collect();
    let unneeded = scope.token_scopes.iter().filter(|name| !is_needed(name, &writes));
    let unneeded: Vec<_> = unneeded.map(|name| format!("`{name}`")).collect();
    if unneeded.is_empty() {
        return None;
    }
    let needs = if writes.is_empty() { "only read" } else { "allow nothing that needs that" };
    let (provider, unneeded) = (&scope.provider, unneeded.join(", "));
    let message = format!(
        "the token of provider `{provider}` has {unneeded}, but the rules {needs}; use a narrower token"
    );
    Some(Finding {
        provider: Some(provider.clone()),
        ..Finding::new(Risk::ExcessTokenScope, &message)
    })
}

fn is_needed(scope: &str, writes: &[(&str, &str)]) -> bool {
    let scope = scope.to_ascii_lowercase();
    let words: Vec<_> = scope.split(|c: char| !c.is_ascii_alphanumeric()).collect();
    if words.iter().any(|word| matches!(*word, "read" | "readonly")) && !words.contains(&"write") {
        return true;
    }
    if words.iter().any(|word| ADMIN_WORDS.contains(word)) {
        let subject = words.iter().rfind(|word| !ADMIN_WORDS.contains(word));
        // An example is the shortest path that its rule allows, so `/` means any.
        return writes.iter().any(|&(action, path)| {
            let on_subject = subject.is_some_and(|subject| path.contains(subject));
            (action == "DELETE" && path == "/")
                || (on_subject && (action == "DELETE" || !words.contains(&"delete")))
        });
    }
    let can_write = words.contains(&"write") || WRITING_SCOPES.contains(&scope.as_str());
    !can_write || !writes.is_empty()
}
