//! Finds what is valid but probably not meant, and what Keyfence reads differently from OpenShell.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::document::{self, Document, Position};
use crate::model::{Endpoint, Entry, PROVIDER_PREFIX, Policy, Protocol, Rule};
use crate::text::Printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// Something has no effect, or not the one it seems to. Worth showing whenever a policy loads.
    Warning,
    /// A deliberate difference from OpenShell. Worth showing when asked.
    Note,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warning {
    pub level: Level,
    /// A stable name for the kind of warning.
    pub code: String,
    pub message: String,
    /// The keys and indices that lead to the value, from the entry or, for a file, from its top.
    pub path: Vec<String>,
    pub file: Option<String>,
    pub position: Option<Position>,
}

impl Warning {
    fn new(level: Level, code: &str, path: &[&str], message: impl Into<String>) -> Self {
        let path = path.iter().map(|&step| step.to_owned()).collect();
        Self {
            level,
            code: code.to_owned(),
            message: message.into(),
            path,
            file: None,
            position: None,
        }
    }

    fn under(mut self, parents: &[&str]) -> Self {
        self.path.splice(..0, parents.iter().map(|&step| step.to_owned()));
        self
    }

    /// Gives it the file and line that its path leads to in `document`.
    #[must_use]
    pub fn located(self, document: &Document) -> Self {
        let position = document.position(&Vec::from_iter(self.path.iter().map(String::as_str)));
        Self { file: Some(document.name().to_owned()), position: Some(position), ..self }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.position) {
            (Some(file), Some(position)) => write!(f, "{file}:{position}")?,
            _ => Printable(&self.path.join(".")).fmt(f)?,
        }
        let level = if self.level == Level::Note { "note" } else { "warning" };
        write!(f, ": {level}: {}", self.message)
    }
}

/// Reads a policy file, and gives its warnings their lines.
pub fn file(name: &str, bytes: &[u8]) -> Result<(Policy, Vec<Warning>), document::Error> {
    let document = Document::parse(name, bytes)?;
    let (parsed, ignored): (Policy, _) = document.decode_described()?;
    let mut warnings = policy(&parsed);
    if document.has("landlock") && parsed.landlock.compatibility == crate::Compatibility::BestEffort
    {
        let message = "`best_effort` skips missing paths, but a kernel without Landlock still stops \
            the launch, unless the agent's settings accept that";
        warnings.insert(0, Warning::new(Level::Note, "landlock_required", &["landlock"], message));
    }
    let ignored = ignored.into_iter().map(|notice| Warning {
        file: Some(notice.file),
        position: Some(notice.position),
        ..Warning::new(Level::Warning, "ignored_key", &[], notice.cause)
    });
    let located = warnings.into_iter().map(|warning| warning.located(&document));
    Ok((parsed, ignored.chain(located).collect()))
}

pub fn policy(policy: &Policy) -> Vec<Warning> {
    let each = policy.network.iter().flat_map(|(name, listed)| {
        entry(name, listed).into_iter().map(|warning| warning.under(&["network_policies", name]))
    });
    each.collect()
}

/// For a profile, `name` is its [`provider_entry_name`](crate::provider_entry_name).
pub fn entry(name: &str, entry: &Entry) -> Vec<Warning> {
    let is_provider = name.starts_with(PROVIDER_PREFIX);
    let mut warnings = Vec::new();
    let mut warn = |code, path: &[&str], what: &str| {
        warnings.push(Warning::new(
            Level::Warning,
            code,
            path,
            format!("entry `{}` {what}", Printable(name)),
        ));
    };
    if entry.binaries.is_empty() && !(is_provider && entry.endpoints.is_empty()) {
        warn("no_binaries", &["binaries"], "lists no binaries, so it matches nothing");
    }
    if entry.endpoints.is_empty() && !is_provider {
        warn("no_endpoints", &["endpoints"], "has no endpoints, so it matches nothing");
    }
    if !is_provider && entry.binaries.iter().any(|binary| !binary.helpers.is_empty()) {
        warn("helpers_in_policy", &["binaries"], "lists `helpers`, which count only in a profile");
    }
    for (index, listed) in entry.endpoints.iter().enumerate() {
        let found = endpoint(listed, is_provider).into_iter();
        warnings.extend(found.map(|warning| warning.under(&["endpoints", &index.to_string()])));
    }
    warnings
}

fn endpoint(endpoint: &Endpoint, is_provider: bool) -> Vec<Warning> {
    use Level::{Note, Warning as Warn};
    let (protocol, inspected) = (endpoint.protocol(), endpoint.is_inspected());
    let has_graphql = protocol == Protocol::Graphql || protocol == Protocol::Websocket;
    let sets_graphql =
        endpoint.graphql_max_body_bytes.is_some() || !endpoint.graphql_persisted_queries.is_empty();
    let injects = endpoint.request_body_credential_rewrite
        || endpoint.websocket_credential_rewrite
        || endpoint.credential_signing.is_some()
        || endpoint.credential_binding.is_some();
    let is_gateway =
        endpoint.host.as_ref().and_then(|host| host.exact()) == Some(crate::HOST_GATEWAY);

    #[rustfmt::skip]
    let checks = [
        (endpoint.host.as_ref().is_some_and(|host| host.is_loopback()), Warn, "loopback_host", "host",
            "is the sandbox's own loopback, which is always open, so this grants nothing; \
             for a service on this machine, name host.keyfence.internal"),
        (endpoint.grants_nothing(), Warn, "no_rules", "protocol",
            "has neither `access` nor `rules`, so it allows no request"),
        (endpoint.host.is_none(), Warn, "no_host", "allowed_ips",
            "has no `host`, so any name is looked up, and a lookup can carry data out"),
        (is_gateway && !endpoint.allowed_ips.is_empty(), Warn, "ignored_option", "allowed_ips",
            "is this machine, for which `allowed_ips` is ignored"),
        (endpoint.skips_tls() && inspected, Warn, "skip_with_rules", "tls",
            "has restrictions that need inspection, so TLS is terminated despite `tls: skip`"),
        (injects && !inspected, Warn, "ignored_option", "host",
            "is not inspected, so its credential options do nothing; add `protocol: rest`"),
        (endpoint.is_audit() && !inspected, Warn, "ignored_option", "enforcement",
            "is not inspected, so there is nothing to audit"),
        (sets_graphql && !has_graphql, Warn, "ignored_option", "protocol",
            "is not GraphQL, so its GraphQL options do nothing"),
        (endpoint.mcp != Default::default() && protocol != Protocol::Mcp, Warn, "ignored_option", "mcp",
            "is not MCP, so `mcp` does nothing"),
        (inspected && endpoint.protocol.is_none(), Note, "implied_rest", "host",
            "has restrictions but no `protocol`: Keyfence inspects it as `rest`, where OpenShell ignores them"),
        (inspected && endpoint.enforcement.is_none(), Note, "implied_enforce", "protocol",
            "has no `enforcement`: Keyfence enforces, where OpenShell only audits"),
        (is_provider && !endpoint.deny_rules.is_empty(), Note, "provider_deny", "deny_rules",
            "has deny rules, which bind every binary there and force inspection"),
    ];
    let applicable = checks.into_iter().filter(|(applies, ..)| *applies);
    let mut warnings: Vec<_> = applicable
        .map(|(_, level, code, key, what)| {
            Warning::new(level, code, &[key], format!("{endpoint} {what}"))
        })
        .collect();
    for (key, rules) in [
        ("rules", Vec::from_iter(endpoint.allow_rules())),
        ("deny_rules", Vec::from_iter(&endpoint.deny_rules)),
        ("ask_rules", Vec::from_iter(&endpoint.ask_rules)),
    ] {
        for (index, listed) in rules.into_iter().enumerate() {
            warnings.extend(
                rule(listed, key != "rules").map(|found| found.under(&[key, &index.to_string()])),
            );
        }
    }
    warnings
}

fn rule(rule: &Rule, deny: bool) -> Option<Warning> {
    let path = rule.path.as_ref()?;
    let text = path.as_str();
    let (level, code, what) = if text.split_once('?').is_some_and(|(_, rest)| rest.contains('=')) {
        (
            Level::Warning,
            "query_in_path",
            "seems to hold a query, which a path never matches; use `query`",
        )
    } else if text.contains('{') && text.contains('}') {
        (
            Level::Warning,
            "braces_in_path",
            "has braces, which match only themselves; use `*` or several rules",
        )
    } else if deny && text.contains('*') {
        let what = "is a deny path: unlike in OpenShell its `*` crosses `/`, and letter case or a \
            trailing slash does not evade it";
        (Level::Note, "wide_deny", what)
    } else {
        return None;
    };
    Some(Warning::new(level, code, &[], format!("`{path}` {what}")))
}
