//! The one place in a request where a credential with a declared style may go.

use std::fmt;

use http::header::{self, AUTHORIZATION};
use http::{HeaderName, HeaderValue};

use super::credential::{Auth, Style};
use crate::secret::encoding;

/// GitHub and GitLab ignore the user beside a token, but it must not be empty.
pub(crate) const ANY_USER: &str = "x-access-token";

#[derive(Debug, Clone)]
pub(crate) enum Slot {
    Header {
        name: HeaderName,
        prefix: String,
    },
    Basic {
        user: Option<String>,
    },
    Query {
        name: String,
    },
    /// The path is `before`, the secret, `after` up to the segment's end, then `rest` and more.
    Path {
        before: String,
        after: String,
        rest: String,
    },
}

/// What makes two slots the same one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum SlotKey {
    Header(HeaderName),
    Query(String),
    Path,
    Certificate,
}

impl Slot {
    pub fn new(auth: &Auth) -> Result<Self, String> {
        let needs = |key: &str| format!("this style needs `{key}`");
        let header = |name: Option<&str>, prefix: &str| {
            let name = HeaderName::try_from(name.ok_or_else(|| needs("header_name"))?).ok();
            let name = name.filter(|name| !Self::frames_request(name));
            let name = name.ok_or("`header_name` is not a header that can carry a credential")?;
            HeaderValue::try_from(prefix).map_err(|_| "`prefix` holds a control character")?;
            Ok(Self::Header { name, prefix: prefix.to_owned() })
        };
        let (name, prefix) = (auth.header_name.as_deref(), auth.prefix.as_deref());
        match auth.style {
            Style::Bearer => header(name.or(Some("authorization")), prefix.unwrap_or("Bearer ")),
            Style::Header => header(name, prefix.unwrap_or_default()),
            Style::Basic if auth.username.as_ref().is_some_and(|user| user.contains(':')) => {
                Err("`username` cannot hold a colon".into())
            }
            Style::Basic => Ok(Self::Basic { user: auth.username.clone() }),
            Style::Query => {
                let name = auth.query_param.clone().filter(|name| !name.is_empty());
                Ok(Self::Query { name: name.ok_or_else(|| needs("query_param"))? })
            }
            Style::ClientCertificate => {
                Err("`client_certificate` is a credential of its own, and not an override".into())
            }
            Style::Path => {
                Self::path(auth.path_template.as_deref().ok_or_else(|| needs("path_template"))?)
            }
        }
    }

    fn path(template: &str) -> Result<Self, String> {
        let (before, tail) = template
            .split_once("{credential}")
            .filter(|(before, tail)| before.starts_with('/') && !tail.contains('{'))
            .filter(|_| !template.contains(['?', '#', ' ']))
            .ok_or(
                "`path_template` is a path with one `{credential}`, such as /bot{credential}/...",
            )?;
        let tail = tail.trim_end_matches("...").trim_end_matches(['*', '/']);
        let (after, rest) = tail.split_at(tail.find('/').unwrap_or(tail.len()));
        Ok(Self::Path { before: before.into(), after: after.into(), rest: rest.into() })
    }

    /// Whether a header decides where a request goes or where it ends.
    pub fn frames_request(name: &HeaderName) -> bool {
        use header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
        [CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE].contains(name)
    }

    pub fn key(&self) -> SlotKey {
        match self {
            Self::Header { name, .. } => SlotKey::Header(name.clone()),
            Self::Basic { .. } => SlotKey::Header(AUTHORIZATION),
            Self::Query { name } => SlotKey::Query(name.clone()),
            Self::Path { .. } => SlotKey::Path,
        }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header { name, prefix } => {
                f.write_str(if name == AUTHORIZATION { "Authorization" } else { name.as_str() })?;
                if prefix.is_empty() { Ok(()) } else { write!(f, ": {}", prefix.trim()) }
            }
            Self::Basic { .. } => f.write_str("Authorization: Basic"),
            Self::Query { name } => write!(f, "?{}=", encoding::component(name)),
            Self::Path { before, after, rest } => write!(f, "{before}{{credential}}{after}{rest}"),
        }
    }
}

impl fmt::Display for SlotKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "the header `{name}`"),
            Self::Query(name) => write!(f, "the query parameter `{}`", encoding::component(name)),
            Self::Path => f.write_str("the path"),
            Self::Certificate => f.write_str("the client certificate"),
        }
    }
}

/// The slot that `bearer` becomes on git's paths.
pub(super) fn for_git(auth: &Auth) -> Slot {
    Slot::Basic { user: Some(auth.username.as_deref().unwrap_or(ANY_USER).to_owned()) }
}
