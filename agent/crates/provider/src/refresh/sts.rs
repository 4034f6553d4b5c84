//! Trades long-lived AWS keys for a role's temporary ones.

use aws_sigv4::http_request::SignableBody;
use bytes::Bytes;
use http::Request;
use http::header::{CONTENT_TYPE, USER_AGENT};
use jiff::Timestamp;

use super::error::RefreshError;
use super::host::{AGENT, Http};
use super::oauth::{form, host_of, malformed, send};
use crate::profile::{material, secure_url};
use crate::secret::Secret;
use crate::secret::sigv4::{self, Keys, Scope};
use crate::stored::Renewable;

/// Every role allows an hour, and a chain of roles allows no more.
const DURATION: &str = "3600";

const CODES: &[&str] = &[
    "AccessDenied",
    "ExpiredToken",
    "InvalidClientTokenId",
    "RegionDisabledException",
    "SignatureDoesNotMatch",
    "Throttling",
    "ValidationError",
];

pub(crate) struct Session {
    pub id: Secret,
    pub secret: Secret,
    pub token: Secret,
    pub expires_at: Timestamp,
}

pub(crate) async fn assume_role(
    of: Renewable<'_>,
    http: &dyn Http,
    now: Timestamp,
) -> Result<Session, RefreshError> {
    let url =
        secure_url(&of.sts_url()).map_err(|e| RefreshError::Request(format!("the STS URL {e}")))?;
    let given = |name| of.material(name).unwrap_or_default();
    let mut fields = vec![
        ("Action", "AssumeRole"),
        ("Version", "2011-06-15"),
        ("RoleArn", given(material::ROLE_ARN)),
        ("RoleSessionName", of.material(material::SESSION_NAME).unwrap_or("keyfence")),
        ("DurationSeconds", DURATION),
    ];
    fields.extend(of.material(material::EXTERNAL_ID).map(|id| ("ExternalId", id)));
    let request = Request::post(url.as_str())
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded; charset=utf-8")
        .header(USER_AGENT, AGENT)
        .body(Bytes::from(form(&fields)));
    let (mut parts, body) = request.map_err(RefreshError::request)?.into_parts();
    let keys = Keys {
        id: given(material::AWS_ACCESS_KEY_ID),
        secret: given(material::AWS_SECRET_ACCESS_KEY),
        token: of.material(material::AWS_SESSION_TOKEN),
    };
    let region = of.material(material::AWS_REGION).unwrap_or("us-east-1").to_owned();
    let scope = Scope { region, service: "sts".to_owned() };
    sigv4::sign(&mut parts, SignableBody::Bytes(&body), &keys, &scope, now)
        .map_err(RefreshError::request)?;

    let reply = send(&url, Request::from_parts(parts, body), http).await?;
    let document =
        str::from_utf8(reply.body()).ok().and_then(|x| roxmltree::Document::parse(x).ok());
    let text = |tag: &str| {
        let mut nodes = document.iter().flat_map(roxmltree::Document::descendants);
        nodes.find(|node| node.tag_name().name() == tag)?.text().map(str::trim)
    };
    if !reply.status().is_success() {
        let code = CODES.iter().copied().find(|code| text("Code") == Some(code));
        return Err(RefreshError::Refused { host: host_of(&url), status: reply.status(), code });
    }
    let field = |tag| text(tag).ok_or_else(|| malformed(&url, &format!("it has no `{tag}`")));
    let expires_at = field("Expiration")?.parse();
    Ok(Session {
        id: field("AccessKeyId")?.into(),
        secret: field("SecretAccessKey")?.into(),
        token: field("SessionToken")?.into(),
        expires_at: expires_at.map_err(|_| malformed(&url, "`Expiration` is not a time"))?,
    })
}
