//! Reads and rewrites the JSON files in which tools keep an OAuth login.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::{Map, Value};

use super::{claims, expiry};
use crate::secret::Secret;

const REFRESH_TOKEN: &[&str] = &["refreshToken", "refresh_token", "refresh"];
const ACCESS_TOKEN: &[&str] = &["accessToken", "access_token", "token", "access"];
const EXPIRY: &[&str] =
    &["expiresAt", "expires_at", "expiry", "expiry_date", "expires_on", "expires"];
const CLIENT_ID: &[&str] = &["clientId", "client_id"];
const CLIENT_SECRET: &[&str] = &["clientSecret", "client_secret"];
const SCOPES: &[&str] = &["scopes", "scope"];

/// It quotes nothing from the file.
#[derive(Debug, Clone, thiserror::Error)]
#[error("the login file {} {problem}", path.display())]
pub struct LoginFileError {
    pub path: PathBuf,
    pub problem: String,
}

impl LoginFileError {
    pub(crate) fn new(path: &Path, problem: impl Into<String>) -> Self {
        Self { path: path.to_owned(), problem: problem.into() }
    }

    pub(crate) fn unreadable(path: &Path, error: &std::io::Error) -> Self {
        Self::new(path, format!("cannot be read: {error}"))
    }
}

/// A login file with a refresh token in it.
pub(crate) struct LoginFile {
    document: Value,
    pointer: String,
    pretty: bool,
    pub refresh_token: Secret,
    pub access_token: Option<Secret>,
    pub expires_at: Option<Timestamp>,
    pub client_id: Option<Secret>,
    pub client_secret: Option<Secret>,
    pub scopes: Vec<String>,
}

impl LoginFile {
    /// `within` is a profile's `source_path`. `None` means that the tool is logged out.
    pub fn parse(
        path: &Path,
        within: Option<&str>,
        bytes: &[u8],
    ) -> Result<Option<Self>, LoginFileError> {
        let malformed = |problem: String| LoginFileError::new(path, problem);
        let document: Value = serde_json::from_slice(bytes).map_err(|error| {
            malformed(format!("is not JSON (line {}, column {})", error.line(), error.column()))
        })?;
        let steps = within.into_iter().flat_map(|within| within.split('.'));
        let pointer: String =
            steps.map(|step| format!("/{}", step.replace('~', "~0").replace('/', "~1"))).collect();
        let login = match document.pointer(&pointer) {
            None | Some(Value::Null) if document.is_object() => return Ok(None),
            Some(Value::Object(login)) => login,
            _ => return Err(malformed("has no JSON object where the login belongs".into())),
        };
        let text = |names| match field(login, names) {
            None => Ok(None),
            Some((_, Value::String(text))) => Ok((!text.is_empty()).then(|| Secret::new(text))),
            Some((name, _)) => Err(malformed(format!("has a `{name}` that is not a string"))),
        };
        let Some(refresh_token) = text(REFRESH_TOKEN)? else { return Ok(None) };
        let expires_at = field(login, EXPIRY).map(|(name, value)| {
            expiry::from_json(value)
                .ok_or_else(|| malformed(format!("has an `{name}` that is not a time")))
        });
        let access_token = text(ACCESS_TOKEN)?;
        Ok(Some(Self {
            refresh_token,
            expires_at: expires_at.transpose()?.or_else(|| claims::expiry(access_token.as_ref()?)),
            access_token,
            client_id: text(CLIENT_ID)?,
            client_secret: text(CLIENT_SECRET)?,
            scopes: field(login, SCOPES).map(|(_, scopes)| scope_list(scopes)).unwrap_or_default(),
            pretty: bytes.trim_ascii().contains(&b'\n'),
            pointer,
            document,
        }))
    }

    /// The file with these tokens in the fields that it already has, in its own notation.
    /// `None` if that changes nothing.
    pub fn rewritten(
        &self,
        refresh_token: &Secret,
        access_token: Option<&Secret>,
        expires_at: Option<Timestamp>,
    ) -> Option<Vec<u8>> {
        let mut document = self.document.clone();
        for (name, value) in document.pointer_mut(&self.pointer)?.as_object_mut()? {
            let name = name.as_str();
            match (access_token, expires_at) {
                _ if REFRESH_TOKEN.contains(&name) => *value = refresh_token.expose().into(),
                (Some(token), _) if ACCESS_TOKEN.contains(&name) => *value = token.expose().into(),
                (_, Some(time)) if EXPIRY.contains(&name) => *value = expiry::like(value, time),
                _ => {}
            }
        }
        let text = if self.pretty { format!("{document:#}\n") } else { document.to_string() };
        (document != self.document).then(|| text.into_bytes())
    }
}

fn field<'a>(login: &'a Map<String, Value>, names: &[&'a str]) -> Option<(&'a str, &'a Value)> {
    names.iter().find_map(|name| Some((*name, login.get(*name).filter(|value| !value.is_null())?)))
}

/// Scopes as a list, or as one string with spaces or commas between them.
pub(crate) fn scope_list(scopes: &Value) -> Vec<String> {
    match scopes {
        Value::Array(list) => list.iter().flat_map(scope_list).collect(),
        Value::String(text) => text
            .split([' ', ','])
            .filter(|scope| !scope.is_empty() && scope.bytes().all(|b| b.is_ascii_graphic()))
            .map(str::to_owned)
            .collect(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(within: Option<&str>, text: &str) -> Result<Option<LoginFile>, LoginFileError> {
        LoginFile::parse(Path::new("/login.json"), within, text.as_bytes())
    }

    #[test]
    fn a_rewrite_keeps_other_fields_their_order_and_the_notation_of_time() {
        let text = r#"{"z":1,"a":{"token":"a1","refresh_token":"r1","expiry":"2025-01-01T00:00:00.5Z","x":[]}}"#;
        let file = parse(Some("a"), text).unwrap().unwrap();
        let time = "2026-02-03T04:05:06Z".parse().ok();
        assert_eq!(
            String::from_utf8(file.rewritten(&"r2".into(), Some(&"a2".into()), time).unwrap())
                .unwrap(),
            r#"{"z":1,"a":{"token":"a2","refresh_token":"r2","expiry":"2026-02-03T04:05:06Z","x":[]}}"#
        );
    }

    #[test]
    fn a_file_with_only_an_unchanged_refresh_token_is_not_rewritten() {
        let text =
            r#"{"client_id":"c","client_secret":"s","refresh_token":"r","type":"authorized_user"}"#;
        let file = parse(None, text).unwrap().unwrap();
        assert_eq!(file.client_secret, Some("s".into()));
        assert_eq!(file.rewritten(&"r".into(), Some(&"a".into()), Some(Timestamp::MAX)), None);
    }

    #[test]
    fn a_logged_out_tool_is_no_error() {
        assert!(parse(Some("claudeAiOauth"), r#"{"mcpOAuth":{}}"#).unwrap().is_none());
    }

    #[test]
    fn errors_name_the_fault_and_quote_nothing() {
        for (text, problem) in [
            (r#"{"refresh_token":"s3cr3t"#, "is not JSON"),
            (r#"["s3cr3t"]"#, "no JSON object"),
            (r#"{"refresh_token":["s3cr3t"]}"#, "`refresh_token` that is not a string"),
            (r#"{"refresh_token":"r","expiry":"s3cr3t"}"#, "`expiry` that is not a time"),
        ] {
            let message = parse(None, text).err().unwrap().to_string();
            assert!(message.contains(problem) && !message.contains("s3cr3t"), "{message}");
        }
    }
}
