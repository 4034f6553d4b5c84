//! Why a request does not get its credential.

use std::fmt;

use http::StatusCode;

use super::{Target, describe_place};
use crate::credentials::Fit;
use crate::{Credentials, Holder};

/// The message holds no secret and nothing of the request's path or query.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct InjectError {
    pub kind: InjectErrorKind,
    pub provider: Option<String>,
    message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InjectErrorKind {
    /// No attached provider has the placeholder's credential.
    Unknown,
    /// The credential is not for this endpoint or this binary.
    OutOfScope,
    /// The binary is listed, but the process cannot be trusted to be it.
    Distrusted,
    /// The connection is not TLS.
    Insecure,
    /// The placeholder stands outside the credential's slot.
    Misplaced,
    /// The client sent a value of its own, and the profile says `on_conflict: deny`.
    Conflict,
    Unsignable,
    BodyTooLarge,
    Expired,
    /// An `external` token cannot be read.
    Unavailable,
}

impl InjectError {
    pub fn code(&self) -> &'static str {
        match self.kind {
            InjectErrorKind::Unknown => "credential_unknown",
            InjectErrorKind::OutOfScope => "credential_out_of_scope",
            InjectErrorKind::Distrusted => "credential_caller_distrusted",
            InjectErrorKind::Insecure => "credential_needs_tls",
            InjectErrorKind::Misplaced => "credential_misplaced",
            InjectErrorKind::Conflict => "credential_conflict",
            InjectErrorKind::Unsignable => "credential_unsignable",
            InjectErrorKind::BodyTooLarge => "credential_body_too_large",
            InjectErrorKind::Expired => "credential_expired",
            InjectErrorKind::Unavailable => "credential_unavailable",
        }
    }

    pub fn status(&self) -> StatusCode {
        match self.kind {
            InjectErrorKind::Expired | InjectErrorKind::Unavailable => StatusCode::BAD_GATEWAY,
            _ => StatusCode::FORBIDDEN,
        }
    }

    /// For a body that outgrows [`Injection::body_limit`](super::Injection::body_limit).
    pub fn body_too_large(limit: usize) -> Self {
        let message = format!(
            "this endpoint's bodies are read whole, to sign them or to resolve placeholders, and \
             this one is over the limit of {} KiB",
            limit >> 10
        );
        Self { kind: InjectErrorKind::BodyTooLarge, provider: None, message }
    }

    pub(crate) fn new(kind: InjectErrorKind, provider: &str, message: impl fmt::Display) -> Self {
        Self { kind, provider: Some(provider.to_owned()), message: message.to_string() }
    }

    pub(crate) fn expired(provider: &str) -> Self {
        let message =
            format!("credential refresh failed for provider '{provider}' -- token expired");
        Self::new(InjectErrorKind::Expired, provider, message)
    }

    pub(crate) fn unavailable(provider: &str, cause: impl fmt::Display) -> Self {
        let message = format!("provider '{provider}' has no usable token: {cause}");
        Self::new(InjectErrorKind::Unavailable, provider, message)
    }

    pub(super) fn unknown(variable: &str) -> Self {
        let message = format!(
            "the request holds a placeholder for {variable}, which no provider attached to this \
             sandbox has"
        );
        Self { kind: InjectErrorKind::Unknown, provider: None, message }
    }

    pub(super) fn unresolved(variable: &str, part: &str) -> Self {
        let message =
            format!("{part} holds a placeholder for {variable}, which does not resolve there");
        Self { kind: InjectErrorKind::OutOfScope, provider: None, message }
    }
}

impl Credentials {
    /// Says why the placeholder for `variable` was left in a request.
    pub(super) fn explain(
        &self,
        variable: &str,
        target: &Target<'_>,
        holder: &Holder,
    ) -> InjectError {
        let owners = self.bindings.iter().filter(|binding| {
            binding.variables.iter().any(|own| own == variable)
                && binding.provider.current().provider.supplies(binding.index)
        });
        let nearest = owners.map(|binding| (binding, binding.nearest(target, holder))).rev();
        let Some((binding, nearest)) = nearest.max_by_key(|(_, near)| near.map(|(fit, _)| fit))
        else {
            return InjectError::unknown(variable);
        };
        let provider = binding.provider.name();
        let (program, place) = (holder.name(), format!("{}:{}", target.host, target.port));
        let (kind, reason) = match nearest {
            None => (
                InjectErrorKind::OutOfScope,
                format!("is not sent to {place}: it has no endpoint, and no `credential_binding`"),
            ),
            Some((Fit::OtherEndpoint, _)) => {
                let places = binding.reaches.iter().map(|reach| reach.endpoint.to_string());
                let places = Vec::from_iter(places.collect::<indexmap::IndexSet<_>>()).join(", ");
                (InjectErrorKind::OutOfScope, format!("is not sent to {place}, only to {places}"))
            }
            Some((Fit::OtherBinary, reach)) => (
                InjectErrorKind::OutOfScope,
                format!("is not given to {program}, only to {}", reach.programs.describe()),
            ),
            Some((Fit::Distrusted, _)) => (
                InjectErrorKind::Distrusted,
                format!(
                    "is not given to {program}: {}",
                    holder.distrust.as_deref().unwrap_or_default()
                ),
            ),
            Some((Fit::Insecure, _)) => (
                InjectErrorKind::Insecure,
                format!("is sent only over TLS, unless its `endpoints` list http://{place}"),
            ),
            Some((Fit::Admitted, _)) => (
                InjectErrorKind::Misplaced,
                format!(
                    "goes only in its slot ({}), and its placeholder stands elsewhere in the request",
                    describe_place(binding.provider.profile(), binding.index)
                ),
            ),
        };
        InjectError::new(
            kind,
            provider,
            format_args!("{variable} of provider '{provider}' {reason}"),
        )
    }
}
