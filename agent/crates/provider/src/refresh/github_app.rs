//! Mints an installation token of a GitHub App, for the listed repositories alone.

use http::header::AUTHORIZATION;
use http::{HeaderValue, Request, header::CONTENT_TYPE};
use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::error::RefreshError;
use super::host::Http;
use super::jwt;
use super::oauth::{Tokens, fetch_json, malformed};
use crate::profile::{material, secure_url};
use crate::secret::Secret;
use crate::stored::Renewable;

/// GitHub takes an assertion for ten minutes, and advises dating it back by one.
const BACKDATING: i64 = 60;
const LIFETIME: i64 = 540;

pub(super) async fn mint(
    of: Renewable<'_>,
    http: &dyn Http,
    now: Timestamp,
) -> Result<Tokens, RefreshError> {
    let url = secure_url(&of.installation_url())
        .map_err(|problem| RefreshError::Request(format!("the token's URL {problem}")))?;
    let mut assertion = HeaderValue::try_from(format!("Bearer {}", assertion(of, now)?.expose()))
        .map_err(RefreshError::request)?;
    assertion.set_sensitive(true);
    let request = Request::post(url.as_str()).header(AUTHORIZATION, assertion);
    let request = request.header(CONTENT_TYPE, "application/json");
    let reply = fetch_json(&url, request, scope(of)?.to_string().into(), http).await?;

    let text = |key| reply.get(key).and_then(Value::as_str);
    let token = text("token").ok_or_else(|| malformed(&url, "it has no `token`"))?;
    let expiry = text("expires_at").and_then(|time| time.parse::<Timestamp>().ok());
    let expiry = expiry.ok_or_else(|| malformed(&url, "`expires_at` is not a time"))?;
    let expires_in = Some(expiry.as_second() - now.as_second());
    Ok(Tokens { access: Secret::new(token), refresh: None, expires_in, scopes: Vec::new() })
}

fn assertion(of: Renewable<'_>, now: Timestamp) -> Result<Secret, RefreshError> {
    let claims = json!({
        "iss": of.material(material::CLIENT_ID),
        "iat": now.as_second() - BACKDATING,
        "exp": now.as_second() + LIFETIME,
    });
    jwt::sign(of.material(material::PRIVATE_KEY).unwrap_or_default(), None, claims)
        .map_err(|_| RefreshError::request("the App's private key cannot sign"))
}

/// What the token is for. To GitHub, an empty list would mean everything.
fn scope(of: Renewable<'_>) -> Result<Value, RefreshError> {
    // Words, or the same as JSON.
    let words = |name| {
        let words = of.material(name).unwrap_or_default().split([',', ' ', '[', ']', '"']);
        words.filter(|word| !word.is_empty())
    };
    // An installation has one owner, which GitHub does not want named.
    let names = words(material::REPOSITORIES).filter_map(|name| name.rsplit('/').next());
    let ids = words(material::REPOSITORY_IDS).map(|id| id.parse::<u64>().map(Value::from));
    let ids = ids.collect::<Result<Vec<_>, _>>();
    let ids =
        ids.map_err(|_| RefreshError::request("`repository_ids` is not a list of numbers"))?;
    let lists = [
        (material::REPOSITORIES, names.map(Value::from).collect()),
        (material::REPOSITORY_IDS, ids),
    ];
    let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
    let mut scope = Map::from_iter(lists.map(|(key, list)| (key.to_owned(), list.into())));
    if scope.is_empty() {
        return Err(RefreshError::request("`repositories` names no repository"));
    }
    if let Some(permissions) = of.material(material::PERMISSIONS) {
        let parsed = serde_json::from_str::<Map<String, Value>>(permissions).ok();
        let parsed = parsed.filter(|permissions| !permissions.is_empty()).ok_or_else(|| {
            RefreshError::request(r#"`permissions` is not JSON such as {"contents": "write"}"#)
        })?;
        scope.insert(material::PERMISSIONS.to_owned(), parsed.into());
    }
    Ok(scope.into())
}
