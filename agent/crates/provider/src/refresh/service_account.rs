//! The signed assertion with which a Google service account buys a token.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use boring::error::ErrorStack;
use boring::hash::MessageDigest;
use boring::pkey::PKey;
use boring::sign::Signer;
use jiff::Timestamp;
use serde_json::json;

use super::error::RefreshError;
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
    let key_id = of.material(material::PRIVATE_KEY_ID).map(|id| ("kid", id));
    let header =
        serde_json::Value::from_iter([("alg", "RS256"), ("typ", "JWT")].into_iter().chain(key_id));
    let claims = [
        ("iss", json!(of.material(material::CLIENT_EMAIL))),
        ("scope", json!(of.refresh.scopes.join(" "))),
        ("aud", json!(audience)),
        ("iat", json!(now.as_second())),
        ("exp", json!(now.as_second() + LIFETIME)),
    ];
    let subject = of.material(material::SUBJECT).map(|subject| ("sub", json!(subject)));
    let claims = serde_json::Value::from_iter(claims.into_iter().chain(subject));
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = sign(of.material(material::PRIVATE_KEY).unwrap_or_default(), &signed)
        .map_err(|_| RefreshError::request("the service account's private key cannot sign"))?;
    Ok(Secret::new(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))))
}

fn sign(pem: &str, message: &str) -> Result<Vec<u8>, ErrorStack> {
    let key = PKey::private_key_from_pem(pem.as_bytes())?;
    Signer::new(MessageDigest::sha256(), &key)?.sign_oneshot_to_vec(message.as_bytes())
}
