//! What other people's files hold that ours do not: keys that only describe, features that we lack,
//! and the marks of having been copied from a web page.

use super::{Fault, Position};

/// No reading of one of these could restrict anything.
const DESCRIPTIVE: &[&str] = &[
    "author",
    "authors",
    "comment",
    "comments",
    "description",
    "display_name",
    "docs",
    "documentation",
    "homepage",
    "license",
    "maintainer",
    "maintainers",
    "note",
    "notes",
    "rationale",
    "reason",
    "references",
    "summary",
    "title",
];

/// OpenShell's keys, each with what it does.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("token_grant", "tokens obtained with a SPIFFE identity"),
    ("required_platform_adapter", "an emulated metadata service"),
];

pub(super) fn is_descriptive(key: &str) -> bool {
    DESCRIPTIVE.contains(&key)
}

pub(super) fn unsupported(key: &str) -> Option<String> {
    let (_, what) = UNSUPPORTED.iter().find(|(known, _)| *known == key)?;
    Some(format!("`{key}` ({what}) is not supported"))
}

/// The likely cause, should `text` fail to load. What YAML makes of these is of no help.
pub(super) fn pasted(text: &str) -> Option<Fault> {
    text.lines().zip(1..).find_map(|(content, line)| {
        let indent = content.strip_suffix(content.trim_start()).unwrap_or_default();
        let cause = if content.starts_with("```") {
            "this line is a Markdown fence; keep only the text between the fences"
        } else if indent.contains(['\u{a0}', '\u{2007}', '\u{202f}']) {
            "this line is indented with a no-break space; YAML needs plain spaces"
        } else {
            return None;
        };
        Some(Fault::new(Position { line, column: 1 }, cause))
    })
}
