//! Reads what a JSON Web Token says of itself. The signature is for the service to check.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde_json::Value;

use super::expiry;
use crate::secret::Secret;

pub(crate) fn expiry(token: &Secret) -> Option<Timestamp> {
    expiry::from_json(all(token)?.get("exp")?)
}

/// The claim at `path`, if it is text that a header can hold.
pub(crate) fn text(token: &Secret, path: &[String]) -> Option<Secret> {
    let claims = all(token)?;
    let text = path.iter().try_fold(&claims, |within, key| within.get(key))?.as_str()?;
    let fits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    fits.then(|| Secret::new(text))
}

fn all(token: &Secret) -> Option<Value> {
    let payload = token.expose().split('.').nth(1)?;
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_that_cannot_split_a_header_is_taken() {
        let claims = URL_SAFE_NO_PAD.encode(r#"{"exp":9,"a":{"id":"x-1","bad":"x\r\ny"}}"#);
        let token = Secret::new(format!("e30.{claims}.signature"));
        let at = |key: &str| text(&token, &["a".into(), key.into()]);
        assert_eq!([at("id"), at("bad"), at("absent")], [Some("x-1".into()), None, None]);
        assert_eq!(expiry(&token), Timestamp::from_second(9).ok());
        assert_eq!(expiry(&"opaque.token".into()), None);
    }
}
