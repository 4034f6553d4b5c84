//! Reads and fills a slot in a request.

use http::header::{AUTHORIZATION, Entry};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Uri};

use super::error::InjectError;
use super::offer::{Escape, Offer};
use crate::profile::{ANY_USER, Slot};
use crate::secret::encoding;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    /// The request's path has no such place.
    Absent,
    Empty,
    Taken,
}

/// The text makes no valid header or URL.
#[derive(Debug)]
pub(crate) struct Misfit;

impl Slot {
    pub(super) fn content(&self, parts: &Parts) -> Content {
        let header_taken = |name: &HeaderName, prefix: &str| {
            // `Authorization: Bearer $UNSET` is an empty slot.
            let blanks = ["", prefix.trim(), "bearer", "token", "basic"].map(str::as_bytes);
            let is_blank =
                |value: &[u8]| blanks.iter().any(|blank| value.eq_ignore_ascii_case(blank));
            parts.headers.get_all(name).iter().any(|value| !is_blank(value.as_bytes().trim_ascii()))
        };
        let taken = match self {
            Self::Header { name, prefix } => header_taken(name, prefix),
            Self::Basic { .. } => header_taken(&AUTHORIZATION, ""),
            Self::Query { name } => {
                form_urlencoded::parse(parts.uri.query().unwrap_or("").as_bytes())
                    .any(|(key, value)| key == *name && !value.is_empty())
            }
            Self::Path { .. } => match self.split(parts.uri.path()) {
                Some((_, held, _)) => !held.is_empty(),
                None => return Content::Absent,
            },
        };
        if taken { Content::Taken } else { Content::Empty }
    }

    /// Puts the secret in the slot, over whatever is there.
    pub fn fill(&self, parts: &mut Parts, secret: &str) -> Result<(), Misfit> {
        match self {
            Self::Header { name, prefix } => {
                parts.headers.insert(name, sensitive([prefix, secret].concat())?);
            }
            Self::Basic { user } => {
                parts.headers.insert(AUTHORIZATION, sensitive(basic(user.as_deref(), secret))?);
            }
            Self::Query { name } => {
                let is_ours = |pair: &str| {
                    form_urlencoded::parse(pair.as_bytes()).any(|(key, _)| key == *name)
                };
                let pair = format!("{}={}", encoding::component(name), encoding::component(secret));
                let others =
                    parts.uri.query().into_iter().flat_map(|query| query.split_terminator('&'));
                let query: Vec<_> =
                    others.filter(|other| !is_ours(other)).chain([&*pair]).collect();
                parts.uri = retarget(&parts.uri, parts.uri.path(), Some(&query.join("&")))?;
            }
            Self::Path { .. } => {
                let found = self.split(parts.uri.path()).filter(|_| !encoding::splits_path(secret));
                let (head, _, tail) = found.ok_or(Misfit)?;
                let path = [head, &encoding::segment(secret), tail].concat();
                parts.uri = retarget(&parts.uri, &path, parts.uri.query())?;
            }
        }
        Ok(())
    }

    /// Gives a probe's path the template's beginning, if it was written without it.
    pub fn admit_path(&self, parts: &mut Parts) -> Result<(), Misfit> {
        if let Self::Path { before, after, .. } = self {
            let path = parts.uri.path().replace("{credential}", "");
            let path =
                if self.split(&path).is_some() { path } else { format!("{before}{after}{path}") };
            parts.uri = retarget(&parts.uri, &path, parts.uri.query())?;
        }
        Ok(())
    }

    /// Puts the secret where its placeholder stands in the slot, and tells whether it stood there.
    pub(super) fn resolve(&self, parts: &mut Parts, offer: &Offer) -> Result<bool, InjectError> {
        match self {
            Self::Header { name, .. } => {
                edit_header(parts, name, offer, |text| offer.substitute(text, Escape::None))
            }
            // Whichever scheme the client chose, the service takes only Basic here.
            Self::Basic { user } => edit_header(parts, &AUTHORIZATION, offer, |text| {
                offer
                    .is_named_in(text)
                    .then(|| Ok(basic(user.as_deref(), offer.secret()?)))
                    .transpose()
            }),
            Self::Query { name } => {
                let query = parts.uri.query().unwrap_or_default();
                let Some(query) = offer.substitute_pairs(query, |key| key == name)? else {
                    return Ok(false);
                };
                parts.uri = retarget(&parts.uri, parts.uri.path(), Some(&query))
                    .map_err(|_| offer.misfit())?;
                Ok(true)
            }
            Self::Path { .. } => {
                let held = self.split(parts.uri.path()).map(|(_, held, _)| encoding::decoded(held));
                let found = held.is_some_and(|held| offer.binding.spellings.is(&held));
                if found {
                    self.fill(parts, offer.secret()?).map_err(|_| offer.misfit())?;
                }
                Ok(found)
            }
        }
    }

    /// A path that fits the template, as what precedes the slot, what it holds and what follows.
    fn split<'a>(&self, path: &'a str) -> Option<(&'a str, &'a str, &'a str)> {
        let Self::Path { before, after, rest } = self else { return None };
        let tail = path.strip_prefix(before.as_str())?;
        let (segment, more) = tail.split_at(tail.find('/').unwrap_or(tail.len()));
        let held =
            segment.strip_suffix(after.as_str()).filter(|_| more.starts_with(rest.as_str()))?;
        Some((path.get(..before.len())?, held, tail.get(held.len()..)?))
    }
}

/// With no user declared, a secret that has a colon is taken to be `user:password`.
fn basic(user: Option<&str>, secret: &str) -> String {
    match user {
        None if secret.contains(':') => encoding::basic(secret),
        _ => encoding::basic(&format!("{}:{secret}", user.unwrap_or(ANY_USER))),
    }
}

/// Resolves placeholders in each value of a header: inside Basic, or else as `edit` says.
pub(super) fn edit_header(
    parts: &mut Parts,
    name: &HeaderName,
    offer: &Offer,
    edit: impl Fn(&str) -> Result<Option<String>, InjectError>,
) -> Result<bool, InjectError> {
    let Entry::Occupied(mut values) = parts.headers.entry(name) else { return Ok(false) };
    let mut changed = false;
    for value in values.iter_mut() {
        let edited = match offer.substitute_basic(value)? {
            None => value.to_str().map_or(Ok(None), &edit)?,
            basic => basic,
        };
        if let Some(text) = edited {
            *value = sensitive(text).map_err(|_| offer.misfit())?;
            changed = true;
        }
    }
    Ok(changed)
}

/// Kept out of `Debug` output and out of HTTP/2's compression tables.
fn sensitive(text: String) -> Result<HeaderValue, Misfit> {
    let mut value = HeaderValue::try_from(text).map_err(|_| Misfit)?;
    value.set_sensitive(true);
    Ok(value)
}

pub(super) fn retarget(uri: &Uri, path: &str, query: Option<&str>) -> Result<Uri, Misfit> {
    let target = query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"));
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(PathAndQuery::try_from(target).map_err(|_| Misfit)?);
    Uri::from_parts(parts).map_err(|_| Misfit)
}
