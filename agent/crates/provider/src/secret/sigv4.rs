//! AWS Signature Version 4, for a sandbox's requests and for the agent's own to STS.

use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4;
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;

pub(crate) const CONTENT_HASH: HeaderName = HeaderName::from_static("x-amz-content-sha256");
pub(crate) const SECURITY_TOKEN: HeaderName = HeaderName::from_static("x-amz-security-token");
const DATE: HeaderName = HeaderName::from_static("x-amz-date");

pub(crate) struct Keys<'a> {
    pub id: &'a str,
    pub secret: &'a str,
    pub token: Option<&'a str>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Scope {
    pub region: String,
    pub service: String,
}

/// The library's own errors may quote the request.
#[derive(Debug, thiserror::Error)]
#[error("the request has no host, or a header that is not text, so it cannot be signed")]
pub(crate) struct Unsignable;

/// Replaces any signature that the request has.
pub(crate) fn sign(
    parts: &mut Parts,
    body: SignableBody<'_>,
    keys: &Keys<'_>,
    scope: &Scope,
    now: Timestamp,
) -> Result<(), Unsignable> {
    // Not `s3tables` or `s3vectors`, which sign as any other service does.
    let is_s3 = ["s3", "s3-object-lambda", "s3-outposts", "s3express"].contains(&&*scope.service);
    let mut settings = SigningSettings::default();
    let had_hash = parts.headers.remove(CONTENT_HASH).is_some();
    if is_s3 || had_hash || !matches!(body, SignableBody::Bytes(_)) {
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    }
    if is_s3 {
        // An object's key is signed as it is written.
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    }
    for name in [AUTHORIZATION, DATE, SECURITY_TOKEN] {
        parts.headers.remove(name);
    }

    let text = |value| str::from_utf8(HeaderValue::as_bytes(value)).map_err(|_| Unsignable);
    let host = match parts.headers.get(HOST) {
        Some(host) => text(host)?,
        None => parts.uri.authority().ok_or(Unsignable)?.as_str(),
    };
    let mut headers = vec![("host", host)];
    // Only what AWS wants signed: the relay may change the others, as between HTTP versions.
    for (name, value) in &parts.headers {
        let name = name.as_str();
        if name.starts_with("x-amz") || name == "content-type" || name == "content-md5" {
            headers.push((name, text(value)?));
        }
    }
    let uri = format!("https://{host}{}", parts.uri.path_and_query().map_or("/", |p| p.as_str()));
    let token = keys.token.map(str::to_owned);
    let identity =
        aws_credential_types::Credentials::new(keys.id, keys.secret, token, None, "keyfence")
            .into();
    let params = v4::SigningParams::builder()
        .identity(&identity)
        .region(&scope.region)
        .name(&scope.service)
        .time(now.into())
        .settings(settings)
        .build()
        .map_err(|_| Unsignable)?;
    let request = SignableRequest::new(parts.method.as_str(), uri, headers.into_iter(), body);
    let signed = request.and_then(|request| aws_sigv4::http_request::sign(request, &params.into()));
    let (added, _) = signed.map_err(|_| Unsignable)?.into_parts().0.into_parts();
    for header in added {
        let name = HeaderName::try_from(header.name()).map_err(|_| Unsignable)?;
        let mut value = HeaderValue::try_from(header.value()).map_err(|_| Unsignable)?;
        value.set_sensitive(name == AUTHORIZATION || name == SECURITY_TOKEN);
        parts.headers.insert(name, value);
    }
    Ok(())
}
