//! The signed assertion with which a Google service account buys a token.

use jiff::Timestamp;
use serde_json::json;

use super::error::RefreshError;
use super::jwt;
use crate::profile::material;
use crate::secret::Secret;
use crate::stored::Renewable;

/// The longest that Google accepts.
const LIFETIME: i64 = 3600;

/// A JWT for the bearer grant of RFC 7523.
pub(crate) fn assertion(
    of: Renewable<'_>,
    audience: &str,
    now: Timestamp,
) -> Result<Secret, RefreshError> {
    let claims = [
        ("iss", json!(of.material(material::CLIENT_EMAIL))),
        ("scope", json!(of.refresh.scopes.join(" "))),
        ("aud", json!(audience)),
        ("iat", json!(now.as_second())),
        ("exp", json!(now.as_second() + LIFETIME)),
    ];
    let subject = of.material(material::SUBJECT).map(|subject| ("sub", json!(subject)));
    let claims = serde_json::Value::from_iter(claims.into_iter().chain(subject));
    let key = of.material(material::PRIVATE_KEY).unwrap_or_default();
    jwt::sign(key, of.material(material::PRIVATE_KEY_ID), claims)
        .map_err(|_| RefreshError::request("the service account's private key cannot sign"))
}
