//! Speaks to an OAuth 2.0 authorisation server, for refreshes and logins alike.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{HeaderValue, Request, Response};
use serde_json::{Map, Value};
use url::Url;

use super::error::RefreshError;
use super::host::{AGENT, Http};
use crate::profile::{BodyEncoding, ClientAuth, Refresh, material, secure_url};
use crate::secret::{Secret, encoding};
use crate::stored::{Renewable, scope_list};

/// Anthropic's token endpoint takes JSON where RFC 6749 says form.
const JSON_HOSTS: &[&str] = &["platform.claude.com", "console.anthropic.com"];

/// The only text of an error reply that is ever repeated.
const CODES: &[&str] = &[
    "access_denied",
    "authorization_pending",
    "expired_token",
    "invalid_client",
    "invalid_grant",
    "invalid_request",
    "invalid_scope",
    "invalid_target",
    "server_error",
    "slow_down",
    "temporarily_unavailable",
    "unauthorized_client",
    "unsupported_grant_type",
    "unsupported_response_type",
];
/// What GitHub and OpenAI say for `invalid_grant`.
const DEAD_GRANT: &[&str] = &[
    "bad_refresh_token",
    "refresh_token_expired",
    "refresh_token_invalidated",
    "refresh_token_reused",
];

pub(crate) fn known_code(code: &str) -> Option<&'static str> {
    let dead = DEAD_GRANT.contains(&code).then_some("invalid_grant");
    CODES.iter().copied().find(|known| *known == code).or(dead)
}

/// One client of one server, with the server's URLs settled.
#[derive(Debug)]
pub(crate) struct Client {
    pub token_url: Url,
    pub authorization_url: Option<Url>,
    pub device_url: Option<Url>,
    pub id: Option<String>,
    secret: Option<Secret>,
    auth: ClientAuth,
    encoding: BodyEncoding,
}

/// A token endpoint's answer.
#[derive(Debug)]
pub(crate) struct Tokens {
    pub access: Secret,
    pub refresh: Option<Secret>,
    pub expires_in: Option<i64>,
    pub scopes: Vec<String>,
}

impl Client {
    pub async fn new(of: Renewable<'_>, http: &dyn Http) -> Result<Self, RefreshError> {
        let refresh = of.refresh;
        let metadata = match &refresh.issuer {
            Some(issuer) => discover(issuer, http).await?,
            None => Map::new(),
        };
        let url = |given: Option<&str>, key: &str| {
            let text = given.or_else(|| metadata.get(key)?.as_str());
            let url = text.map(|text| secure_url(text).map(|url| for_tenant(url, of))).transpose();
            url.map_err(|problem| RefreshError::Request(format!("the issuer's {key} {problem}")))
        };
        let token_url = url(refresh.token_url(), "token_endpoint")?
            .ok_or_else(|| RefreshError::request("the issuer names no token_endpoint"))?;
        let json = token_url.host_str().is_some_and(|host| JSON_HOSTS.contains(&host));
        Ok(Self {
            authorization_url: url(refresh.authorization_url.as_deref(), "authorization_endpoint")?,
            device_url: url(
                refresh.device_authorization_url.as_deref(),
                "device_authorization_endpoint",
            )?,
            id: of.material(material::CLIENT_ID).map(str::to_owned),
            secret: of.material(material::CLIENT_SECRET).map(Secret::new),
            auth: client_auth(refresh, &metadata),
            encoding: refresh.encoding.unwrap_or(if json {
                BodyEncoding::Json
            } else {
                BodyEncoding::Form
            }),
            token_url,
        })
    }

    /// Whether requests go as JSON, which marks a server that follows its own rules.
    pub fn speaks_json(&self) -> bool {
        self.encoding == BodyEncoding::Json
    }

    pub async fn token(
        &self,
        fields: &[(&str, &str)],
        http: &dyn Http,
    ) -> Result<Tokens, RefreshError> {
        let reply = self.post(&self.token_url, fields, http).await?;
        let malformed = |problem| malformed(&self.token_url, problem);
        let text = |key| reply.get(key).and_then(Value::as_str).filter(|text| !text.is_empty());
        let expires_in = reply.get("expires_in").filter(|value| !value.is_null()).map(|value| {
            seconds(value).ok_or_else(|| malformed("`expires_in` is not a number of seconds"))
        });
        Ok(Tokens {
            access: text("access_token")
                .ok_or_else(|| malformed("it has no `access_token`"))?
                .into(),
            refresh: text("refresh_token").map(Secret::new),
            expires_in: expires_in.transpose()?,
            scopes: reply.get("scope").map(scope_list).unwrap_or_default(),
        })
    }

    /// Posts `fields` with the client's own identity added.
    pub async fn post(
        &self,
        url: &Url,
        fields: &[(&str, &str)],
        http: &dyn Http,
    ) -> Result<Map<String, Value>, RefreshError> {
        let mut request = Request::post(url.as_str());
        let mut fields = fields.to_vec();
        let secret = self.secret.as_ref().map(Secret::expose);
        if let (ClientAuth::Basic, Some(id), Some(secret)) = (self.auth, &self.id, secret) {
            let pair = format!("{}:{}", encoding::component(id), encoding::component(secret));
            let mut value =
                HeaderValue::try_from(encoding::basic(&pair)).map_err(RefreshError::request)?;
            value.set_sensitive(true);
            request = request.header(AUTHORIZATION, value);
        } else {
            fields.extend(self.id.as_deref().map(|id| ("client_id", id)));
            fields.extend(secret.map(|secret| ("client_secret", secret)));
        }
        let (content_type, body) = match self.encoding {
            BodyEncoding::Form => ("application/x-www-form-urlencoded", form(&fields)),
            BodyEncoding::Json => ("application/json", Value::from_iter(fields).to_string()),
        };
        fetch_json(url, request.header(CONTENT_TYPE, content_type), body.into(), http).await
    }
}

pub(crate) fn form(fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

/// A count of seconds, which some servers send as a string.
pub(crate) fn seconds(value: &Value) -> Option<i64> {
    let number = value.as_f64().or_else(|| value.as_str()?.parse().ok())?;
    (number >= 0.0).then_some(number as i64)
}

pub(crate) fn host_of(url: &Url) -> String {
    url.host_str().unwrap_or_default().to_owned()
}

pub(crate) fn malformed(url: &Url, problem: &str) -> RefreshError {
    RefreshError::Malformed { host: host_of(url), problem: problem.to_owned() }
}

pub(crate) async fn send(
    url: &Url,
    request: Request<Bytes>,
    http: &dyn Http,
) -> Result<Response<Bytes>, RefreshError> {
    let reply = http.send(request).await;
    reply.map_err(|cause| RefreshError::Unreachable { host: host_of(url), cause: cause.0 })
}

pub(super) async fn fetch_json(
    url: &Url,
    request: http::request::Builder,
    body: Bytes,
    http: &dyn Http,
) -> Result<Map<String, Value>, RefreshError> {
    let request = request.header(ACCEPT, "application/json").header(USER_AGENT, AGENT).body(body);
    let reply = send(url, request.map_err(RefreshError::request)?, http).await?;
    let object = serde_json::from_slice::<Map<String, Value>>(reply.body()).ok();
    // Some servers refuse with status 200, and some nest the code in an object.
    let error = object.as_ref().and_then(|object| object.get("error")).filter(|e| !e.is_null());
    if error.is_some() || !reply.status().is_success() {
        let code = error.and_then(|e| e.get("code").or(e.get("type")).unwrap_or(e).as_str());
        let (host, status) = (host_of(url), reply.status());
        return Err(RefreshError::Refused { host, status, code: code.and_then(known_code) });
    }
    object.ok_or_else(|| malformed(url, "it is not a JSON object"))
}

async fn discover(issuer: &str, http: &dyn Http) -> Result<Map<String, Value>, RefreshError> {
    let issuer = issuer.trim_end_matches('/');
    let url = secure_url(&format!("{issuer}/.well-known/openid-configuration"))
        .map_err(|problem| RefreshError::Request(format!("the issuer {problem}")))?;
    let metadata = fetch_json(&url, Request::get(url.as_str()), Bytes::new(), http).await?;
    let named = metadata.get("issuer").and_then(Value::as_str);
    // Microsoft has one document for all tenants, under a word such as `common`.
    let spellings = |named: &str| {
        ["common", "organizations"]
            .map(|all| named.trim_end_matches('/').replace("{tenantid}", all))
    };
    if !named.is_some_and(|named| spellings(named).iter().any(|named| named == issuer)) {
        return Err(malformed(&url, "its discovery document is for another issuer"));
    }
    Ok(metadata)
}

/// OpenID Connect's default is Basic. Vendors that have no discovery document the body.
fn client_auth(refresh: &Refresh, metadata: &Map<String, Value>) -> ClientAuth {
    let methods = metadata.get("token_endpoint_auth_methods_supported").map(scope_list);
    let basic = methods.is_none_or(|methods| methods.iter().any(|m| m == "client_secret_basic"));
    let usual =
        if refresh.issuer.is_some() && basic { ClientAuth::Basic } else { ClientAuth::Body };
    refresh.client_auth.unwrap_or(usual)
}

/// Microsoft's URLs begin with the tenant, which a profile cannot know.
fn for_tenant(mut url: Url, of: Renewable<'_>) -> Url {
    let rest = url.path().trim_start_matches('/').split_once('/').map(|(_, rest)| rest.to_owned());
    if let (Some("login.microsoftonline.com"), Some(tenant), Some(rest)) =
        (url.host_str(), of.material(material::TENANT_ID), rest)
    {
        url.set_path(&format!("/{}/{rest}", encoding::component(tenant)));
    }
    url
}
