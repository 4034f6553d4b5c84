//! Signs again, with the real AWS key, what a client signed with placeholders.

use aws_sigv4::http_request::SignableBody;
use http::header::AUTHORIZATION;
use http::request::Parts;
use keyfence_policy::{Signing, SigningMode};

use super::error::{InjectError, InjectErrorKind};
use super::offer::Offer;
use super::value::Value;
use crate::secret::sigv4::{self, CONTENT_HASH, Keys, SECURITY_TOKEN, Scope};
use crate::secret::{Secret, placeholder};

pub(super) const SIGNING_LIMIT: usize = 10 << 20;
const UNSIGNED_TRAILER: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";

/// A signature that is yet to be made.
pub(super) struct Plan {
    pub offer: Offer,
    scope: Scope,
    /// What stands for the body, or `None` if the body itself must be hashed.
    payload: Option<SignableBody<'static>>,
}

/// Whether the request is for the proxy to sign: it has no signature, or the placeholders' own.
pub(super) fn is_wanted(parts: &Parts, offer: &Offer) -> bool {
    match parts.headers.get(AUTHORIZATION) {
        Some(signature) => signature.to_str().is_ok_and(|text| offer.is_named_in(text)),
        None => !form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes())
            .any(|(name, _)| name == "X-Amz-Signature" || name == "Signature"),
    }
}

impl Plan {
    /// Takes the client's signature off the request.
    pub fn new(
        parts: &mut Parts,
        offer: Offer,
        signing: &Signing,
        host: &str,
    ) -> Result<Self, InjectError> {
        let signature = parts.headers.remove(AUTHORIZATION);
        parts.headers.remove(SECURITY_TOKEN);
        let claimed = signature.as_ref().and_then(|value| scope_in(value.to_str().ok()?));
        let Scope { region, service } = claimed.unwrap_or_else(|| scope_of(host));
        let scope = Scope {
            region: signing.region.clone().unwrap_or(region),
            service: signing.service.clone().unwrap_or(service),
        };
        let declared = parts.headers.get(CONTENT_HASH).and_then(|value| value.to_str().ok());
        let payload = match (signing.mode, declared) {
            (_, Some(UNSIGNED_TRAILER)) if signing.mode != SigningMode::Sigv4Body => {
                Some(SignableBody::StreamingUnsignedPayloadTrailer)
            }
            (_, Some(kind)) if kind.starts_with("STREAMING-") => {
                let reason =
                    "cannot sign a body chunk by chunk; have the client send it whole or unsigned";
                return Err(offer.refusal(InjectErrorKind::Unsignable, reason));
            }
            (SigningMode::Sigv4NoBody, _) | (SigningMode::Sigv4, Some("UNSIGNED-PAYLOAD")) => {
                Some(SignableBody::UnsignedPayload)
            }
            // AWS checks the hash against the body, so there is no need to read it here.
            (SigningMode::Sigv4, Some(hash)) if is_hash(hash) => {
                Some(SignableBody::Precomputed(hash.to_owned()))
            }
            (SigningMode::Sigv4 | SigningMode::Sigv4Body, _) => None,
        };
        offer.value()?;
        Ok(Self { offer, scope, payload })
    }

    pub fn needs_body(&self) -> bool {
        self.payload.is_none()
    }

    /// For a body that was changed after the client hashed it.
    pub fn forget_hash(&mut self) {
        self.payload.take_if(|payload| matches!(payload, SignableBody::Precomputed(_)));
    }

    pub fn sign(self, parts: &mut Parts, body: &[u8]) -> Result<(), InjectError> {
        let (offer, provider) = (&self.offer, &self.offer.binding.provider);
        let incomplete = || InjectError::unavailable(provider.name(), "it has no AWS secret key");
        let (Value::Stored(current, _), Some(at)) = (offer.value()?, provider.profile().aws_keys())
        else {
            return Err(incomplete());
        };
        let part = |index| current.provider.state(index)?.value.as_ref().map(Secret::expose);
        let keys = Keys {
            id: offer.secret()?,
            secret: part(at.secret).ok_or_else(incomplete)?,
            token: at.token.and_then(part),
        };
        let payload = self.payload.unwrap_or(SignableBody::Bytes(body));
        sigv4::sign(parts, payload, &keys, &self.scope, provider.now()).map_err(|cause| {
            offer.refusal(InjectErrorKind::Unsignable, format_args!("was not used: {cause}"))
        })
    }
}

fn is_hash(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// From `Credential=KEY/DATE/REGION/SERVICE/aws4_request`.
fn scope_in(signature: &str) -> Option<Scope> {
    let (scope, _) = signature.split_once("/aws4_request")?;
    let is_word = |word: &&str| word.bytes().all(|b| placeholder::is_name_byte(b) || b == b'-');
    let mut words = scope.rsplit('/').map(|word| Some(word).filter(is_word).map(str::to_owned));
    Some(Scope { service: words.next()??, region: words.next()?? })
}

/// From a name such as `sts.eu-west-1.amazonaws.com`, for a client that does not sign.
fn scope_of(host: &str) -> Scope {
    let is_region = |label: &&str| {
        label.find('-') == Some(2)
            && label.ends_with(|c: char| c.is_ascii_digit())
            && !label.starts_with("s3")
    };
    let own = host.split_once(".amazonaws.com").map_or(host, |(own, _)| own);
    let own = own.strip_suffix(".api.aws").unwrap_or(own);
    let mut labels = own.rsplit('.').filter(|label| *label != "dualstack").peekable();
    let region = labels.next_if(is_region).unwrap_or("us-east-1").to_owned();
    Scope { region, service: labels.next().unwrap_or_default().to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_name_gives_the_service_and_region() {
        for (host, service, region) in [
            ("sts.amazonaws.com", "sts", "us-east-1"),
            ("sts.eu-west-1.amazonaws.com", "sts", "eu-west-1"),
            ("ec2.eu-west-1.api.aws", "ec2", "eu-west-1"),
            ("my-data-1.s3.amazonaws.com", "s3", "us-east-1"),
            ("a.b.s3.dualstack.us-gov-west-1.amazonaws.com", "s3", "us-gov-west-1"),
        ] {
            assert_eq!(scope_of(host), Scope { service: service.into(), region: region.into() });
        }
    }
}
