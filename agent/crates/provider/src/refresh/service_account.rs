//! Google service accounts: their key files, and the signed assertion that buys a token.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use boring::error::ErrorStack;
use boring::hash::MessageDigest;
use boring::pkey::{Id, PKey, Private};
use boring::sign::Signer;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;

use super::RefreshError;
use crate::Secret;
use crate::profile::material;
use crate::provider::Renewable;

/// The longest that Google accepts.
const LIFETIME: i64 = 3600;

#[derive(Deserialize)]
struct KeyFile {
    client_email: Secret,
    private_key: Secret,
    private_key_id: Option<Secret>,
}

/// The material in a JSON key file.
pub(crate) fn key_file(text: &Secret) -> Result<Vec<(&'static str, Secret)>, &'static str> {
    let file: KeyFile = serde_json::from_str(text.expose())
        .map_err(|_| "is not a JSON key file with `client_email` and `private_key`")?;
    let key = private_key(&file.private_key).map_err(|_| "holds no RSA private key in PEM")?;
    let mut pieces =
        vec![(material::CLIENT_EMAIL, file.client_email), (material::PRIVATE_KEY, key)];
    pieces.extend(file.private_key_id.map(|id| (material::PRIVATE_KEY_ID, id)));
    Ok(pieces)
}

/// A checked key in PEM. One copied out of its JSON file has `\n` for its line breaks.
pub(crate) fn private_key(text: &Secret) -> Result<Secret, &'static str> {
    let pem = Secret::new(text.expose().replace("\\n", "\n"));
    match load(pem.expose()) {
        Ok(key) if key.id() == Id::RSA => Ok(pem),
        _ => Err("is not an unencrypted RSA private key in PEM"),
    }
}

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

fn load(pem: &str) -> Result<PKey<Private>, ErrorStack> {
    PKey::private_key_from_pem(pem.as_bytes())
}

fn sign(pem: &str, message: &str) -> Result<Vec<u8>, ErrorStack> {
    let key = load(pem)?;
    Signer::new(MessageDigest::sha256(), &key)?.sign_oneshot_to_vec(message.as_bytes())
}
