//! Signs a JSON Web Token with an RSA key.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use boring::error::ErrorStack;
use boring::hash::MessageDigest;
use boring::pkey::PKey;
use boring::sign::Signer;
use serde_json::Value;

use crate::secret::Secret;

pub(super) fn sign(pem: &str, key_id: Option<&str>, claims: Value) -> Result<Secret, ErrorStack> {
    let header = [("alg", "RS256"), ("typ", "JWT")].into_iter().chain(key_id.map(|id| ("kid", id)));
    let parts = [Value::from_iter(header), claims];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let key = PKey::private_key_from_pem(pem.as_bytes())?;
    let signature =
        Signer::new(MessageDigest::sha256(), &key)?.sign_oneshot_to_vec(signed.as_bytes())?;
    Ok(Secret::new(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))))
}
