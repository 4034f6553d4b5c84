//! Drops an `Authorization` header that only stands in for a credential, and could not resolve.

use std::sync::Arc;

use http::{HeaderMap, header::AUTHORIZATION};

use super::binding::{Binding, Target};

/// The shortest secret that is masked.
const MASKED: &str = "*******";

pub(super) fn drop_stand_in(
    bindings: &[Arc<Binding>],
    target: &Target<'_>,
    headers: &mut HeaderMap,
) {
    let Some(value) = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()) else {
        return;
    };
    let is_redirected = |binding: &Arc<Binding>| {
        let mut hosts = binding.credential().into_iter().flat_map(|own| &own.dropped_at);
        hosts.any(|host| host.matches(target.host)) && binding.spellings.occur_in(value)
    };
    // An LFS server may tell its client to send the header that it saw, which came back masked.
    let is_echo = value.contains(MASKED) && target.path.contains("lfs/");
    if is_echo || bindings.iter().any(is_redirected) {
        headers.remove(AUTHORIZATION);
    }
}
