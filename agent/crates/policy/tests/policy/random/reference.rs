//! The REST language written the obvious way, sharing no matching code with the engine. It takes
//! canonical paths.

use keyfence_policy::*;

#[derive(Clone, Copy, PartialEq)]
enum Stars {
    Segments,
    Anything,
    Labels,
}

fn glob(pattern: &str, text: &str, stars: Stars, at_segment: bool) -> bool {
    let separator = if stars == Stars::Labels { '.' } else { '/' };
    let splits = || (0..=text.len()).filter_map(|at| text.split_at_checked(at));
    if let Some(rest) = pattern.strip_prefix("**/").filter(|_| at_segment && stars != Stars::Labels)
    {
        return splits().any(|(head, tail)| {
            (head.is_empty() || head.ends_with('/')) && glob(rest, tail, stars, true)
        });
    }
    if pattern.starts_with('*') {
        let rest = pattern.trim_start_matches('*');
        let double = pattern.starts_with("**")
            && (stars == Stars::Labels || (at_segment && rest.is_empty()));
        let crosses = double || stars == Stars::Anything;
        return splits().any(|(head, tail)| {
            (crosses || !head.contains(separator)) && glob(rest, tail, stars, false)
        });
    }
    let (Some(wanted), Some(found)) = (pattern.chars().next(), text.chars().next()) else {
        return pattern.is_empty() && text.is_empty();
    };
    let rest = &pattern[wanted.len_utf8()..];
    let (matches, rest) = match (wanted, rest.split_once(']')) {
        ('?', _) => (found != separator, rest),
        ('[', Some((members, rest))) => match members.strip_prefix('!') {
            Some(members) => (!members.contains(found) && found != separator, rest),
            None => (members.contains(found), rest),
        },
        _ => (wanted == found, rest),
    };
    matches && glob(rest, &text[found.len_utf8()..], stars, wanted == '/')
}

fn path_matches(pattern: &Option<Pattern>, path: &str, deny: bool) -> bool {
    let Some(pattern) = pattern.as_ref().map(Pattern::as_str) else { return true };
    if !deny {
        return glob(pattern, path, Stars::Segments, true);
    }
    let (pattern, path) = (pattern.to_lowercase(), path.to_lowercase());
    let patterns =
        std::iter::successors(Some(pattern.as_str()), |pattern| pattern.strip_suffix("/**"));
    patterns.take(2).any(|pattern| {
        [path.as_str(), path.strip_suffix('/').unwrap_or(&path)]
            .iter()
            .any(|path| glob(pattern, path, Stars::Anything, true))
    })
}

fn rule_matches(rule: &Rule, method: &str, path: &str, query: &str, deny: bool) -> bool {
    let wanted = rule.method.as_deref().unwrap();
    (wanted == "*" || wanted == method || (wanted, method) == ("GET", "HEAD"))
        && path_matches(&rule.path, path, deny)
        && rule.query.iter().all(|(key, matcher)| {
            let values = form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name == key);
            let matches = |value: &str| {
                matcher.any.iter().any(|any| glob(any.as_str(), value, Stars::Labels, false))
            };
            let results: Vec<_> = values.map(|(_, value)| matches(&value)).collect();
            results.contains(&true) && (deny || !results.contains(&false))
        })
}

fn has_host(endpoint: &Endpoint, check: &Check) -> bool {
    glob(endpoint.host.as_ref().unwrap().as_str(), &check.host, Stars::Labels, false)
}

/// Which endpoints have a check's host.
pub fn hosts(layers: &[&Layers], check: &Check) -> Vec<bool> {
    let entries =
        layers.iter().flat_map(|layers| layers.providers.values().chain(layers.user.values()));
    entries.flat_map(|entry| &entry.endpoints).map(|endpoint| has_host(endpoint, check)).collect()
}

pub fn allows(layers: &Layers, check: &Check) -> bool {
    let (method, target) = (check.method.as_deref().unwrap(), check.path.as_deref().unwrap());
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let lists_caller = |entry: &&Entry| {
        let mut lineage = [&check.binary].into_iter().chain(&check.ancestors);
        lineage.any(|path| {
            entry
                .binaries
                .iter()
                .any(|binary| glob(binary.path.as_str(), path, Stars::Segments, true))
        })
    };
    let here = |endpoint: &&Endpoint| has_host(endpoint, check);
    let entries = layers.providers.values().chain(layers.user.values());
    let matching: Vec<_> =
        entries.filter(lists_caller).flat_map(|entry| &entry.endpoints).filter(here).collect();
    let providers = layers.providers.values().flat_map(|entry| &entry.endpoints).filter(here);

    let denied = matching.iter().copied().chain(providers).any(|endpoint| {
        endpoint.enforcement.is_none()
            && path_matches(&endpoint.path, path, true)
            && endpoint.deny_rules.iter().any(|rule| rule_matches(rule, method, path, query, true))
    });
    let inspected: Vec<_> =
        matching.iter().filter(|endpoint| endpoint.protocol.is_some()).collect();
    let audits = |endpoint: &Endpoint| {
        endpoint.enforcement.is_some() && (endpoint.access.is_some() || !endpoint.rules.is_empty())
    };
    let enforced = inspected
        .iter()
        .any(|endpoint| !audits(endpoint) && path_matches(&endpoint.path, path, true));
    let is_read = ["GET", "HEAD", "OPTIONS"].contains(&method);
    let allowed = matching.iter().any(|endpoint| {
        let by_rule = match endpoint.access {
            Some(Access::Full) => true,
            Some(Access::ReadWrite) => is_read || ["POST", "PUT", "PATCH"].contains(&method),
            Some(Access::ReadOnly) => is_read,
            None => {
                endpoint.allow_rules().any(|rule| rule_matches(rule, method, path, query, false))
            }
        };
        let keeps_slash = endpoint.protocol.is_none() || !path.contains("%2F");
        inspected.is_empty()
            || (path_matches(&endpoint.path, path, false)
                && ((by_rule && keeps_slash) || (audits(endpoint) && !enforced)))
    });
    allowed && !denied
}
