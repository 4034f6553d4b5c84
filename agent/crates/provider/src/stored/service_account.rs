//! Reads and checks the key of a Google service account.

use boring::pkey::{Id, PKey};
use serde::Deserialize;

use crate::profile::material;
use crate::secret::Secret;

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
    match PKey::private_key_from_pem(pem.expose().as_bytes()) {
        Ok(key) if key.id() == Id::RSA => Ok(pem),
        _ => Err("is not an unencrypted RSA private key in PEM"),
    }
}
