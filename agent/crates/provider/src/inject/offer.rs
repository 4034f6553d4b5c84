//! A credential that a request is entitled to, and its substitution into text.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderValue;

use super::binding::Binding;
use super::error::{InjectError, InjectErrorKind};
use super::value::Value;
use crate::profile::Placement;
use crate::secret::{Secret, encoding};

/// An expired value is an error only once something asks for it: the client may have its own.
pub(super) struct Offer {
    pub binding: Arc<Binding>,
    pub value: Result<Value, InjectError>,
}

/// How a value is escaped for its place.
#[derive(Clone, Copy)]
pub(super) enum Escape {
    None,
    Json,
    Segment,
}

impl Offer {
    pub async fn new(binding: &Arc<Binding>) -> Option<Self> {
        Some(Self { binding: Arc::clone(binding), value: binding.value().await? })
    }

    pub fn value(&self) -> Result<&Value, InjectError> {
        self.value.as_ref().map_err(Clone::clone)
    }

    pub fn secret(&self) -> Result<&str, InjectError> {
        let secret = self.value()?.secret().map(Secret::expose);
        secret.ok_or_else(|| InjectError::expired(self.binding.provider.name()))
    }

    pub fn is_certificate(&self) -> bool {
        matches!(self.binding.placement, Placement::Certificate)
    }

    pub fn is_named_in(&self, text: &str) -> bool {
        self.binding.spellings.occur_in(text)
    }

    /// `text` with the secret for each of its placeholders, or `None` if it has none.
    pub fn substitute(&self, text: &str, escape: Escape) -> Result<Option<String>, InjectError> {
        if !self.is_named_in(text) {
            return Ok(None);
        }
        let secret = self.secret()?;
        let escaped: Cow<str> = match escape {
            Escape::None => secret.into(),
            Escape::Json => encoding::json(secret).into(),
            Escape::Segment if encoding::splits_path(secret) => return Err(self.misfit()),
            Escape::Segment => encoding::segment(secret),
        };
        Ok(self.binding.spellings.replace(text, &escaped))
    }

    /// A query or form with the secret in the values whose name `wanted` accepts. The other pairs
    /// keep their exact bytes.
    pub fn substitute_pairs(
        &self,
        pairs: &str,
        wanted: impl Fn(&str) -> bool,
    ) -> Result<Option<String>, InjectError> {
        let mut changed = false;
        let mut out = Vec::new();
        for pair in pairs.split('&') {
            let decoded =
                form_urlencoded::parse(pair.as_bytes()).next().filter(|(name, _)| wanted(name));
            let value =
                decoded.map(|(_, value)| self.substitute(&value, Escape::None)).transpose()?;
            out.push(match (pair.split_once('='), value.flatten()) {
                (Some((name, _)), Some(value)) => {
                    changed = true;
                    format!("{name}={}", encoding::component(&value)).into()
                }
                _ => Cow::Borrowed(pair),
            });
        }
        Ok(changed.then(|| out.join("&")))
    }

    pub fn form_field(&self) -> Option<&str> {
        let credential = self.binding.provider.profile().credentials.get(self.binding.index)?;
        credential.auth.as_ref()?.form_field.as_deref()
    }

    /// A Basic header value with the secret in its user or password.
    pub fn substitute_basic(&self, value: &HeaderValue) -> Result<Option<String>, InjectError> {
        let pair = encoding::basic_pair(value.as_bytes()).and_then(|p| String::from_utf8(p).ok());
        let pair = pair.map(|pair| self.substitute(&pair, Escape::None)).transpose()?;
        Ok(pair.flatten().map(|pair| encoding::basic(&pair)))
    }

    pub fn refusal(&self, kind: InjectErrorKind, reason: impl std::fmt::Display) -> InjectError {
        let (key, provider) = (&self.binding.key, self.binding.provider.name());
        InjectError::new(kind, provider, format_args!("{key} of provider '{provider}' {reason}"))
    }

    pub fn misfit(&self) -> InjectError {
        self.refusal(
            InjectErrorKind::Misplaced,
            "has a value that cannot go in that part of a request",
        )
    }
}
