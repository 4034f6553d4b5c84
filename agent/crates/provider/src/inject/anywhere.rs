//! The six points at which a credential with no declared style resolves, and the search for
//! placeholders that are left over.

use http::HeaderName;
use http::request::Parts;

use super::error::InjectError;
use super::offer::{Escape, Offer};
use super::slot::{edit_header, retarget};
use crate::profile::{Slot, SlotKey};
use crate::secret::{encoding, placeholder};

/// Resolves the offer's placeholders, and returns the headers that they stood in, and
/// [`SlotKey::Path`] if any stood in the URL.
pub(super) fn resolve(parts: &mut Parts, offer: &Offer) -> Result<Vec<SlotKey>, InjectError> {
    let mut claimed = Vec::new();
    let marked = parts.headers.iter().filter(|(_, value)| in_header(value.as_bytes()).is_some());
    let names: Vec<HeaderName> = marked.map(|(name, _)| name.clone()).collect();
    for name in names.into_iter().filter(|name| !Slot::frames_request(name)) {
        // The whole value, or all of it but a scheme such as `Bearer`.
        let whole = |text: &str| {
            let value = text.split_once(' ').map_or(text, |(_, value)| value).trim();
            if offer.binding.spellings.is(value) {
                offer.substitute(text, Escape::None)
            } else {
                Ok(None)
            }
        };
        if edit_header(parts, &name, offer, whole)? {
            claimed.push(SlotKey::Header(name));
        }
    }

    // Only the placeholder's own colons are decoded, so the rest stays as the policy judged it.
    let segments = parts.uri.path().split('/').map(|segment| {
        let spelt = segment.replace("%3A", ":").replace("%3a", ":");
        Ok(offer.substitute(&spelt, Escape::Segment)?.unwrap_or_else(|| segment.to_owned()))
    });
    let path = segments.collect::<Result<Vec<_>, InjectError>>()?.join("/");
    let query = offer.substitute_pairs(parts.uri.query().unwrap_or_default(), |_| true)?;
    if query.is_some() || path != parts.uri.path() {
        let query = query.as_deref().or(parts.uri.query());
        parts.uri = retarget(&parts.uri, &path, query).map_err(|_| offer.misfit())?;
        claimed.push(SlotKey::Path);
    }
    Ok(claimed)
}

/// The variable of some placeholder in the request's URL or headers.
pub(super) fn leftover(parts: &Parts) -> Option<String> {
    let in_url =
        parts.uri.path_and_query().and_then(|url| placeholder::find(url.as_str().as_bytes()));
    in_url.or_else(|| parts.headers.values().find_map(|value| in_header(value.as_bytes())))
}

fn in_header(value: &[u8]) -> Option<String> {
    placeholder::find(value).or_else(|| placeholder::find(&encoding::basic_pair(value)?))
}
