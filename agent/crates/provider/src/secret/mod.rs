//! The lowest layer: a secret, how it is spelled, what stands in for it, and how it is masked.

pub(crate) mod certificate;
pub(crate) mod encoding;
pub(crate) mod mask;
pub(crate) mod placeholder;
pub(crate) mod sigv4;

use std::fmt;

use secrecy::{ExposeSecret, SecretString};

/// Secret text, wiped from memory when dropped. It has neither `Display` nor `Serialize`.
#[derive(Clone)]
pub struct Secret(SecretString);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(SecretString::from(text.into()))
    }

    /// The text itself. Every use is a place where a secret could leak, so this is easy to find.
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// Dots and the last four characters, unless those would be a large part of the whole.
    pub fn masked(&self) -> String {
        let text = self.expose();
        let tail = text.char_indices().rev().nth(3).filter(|(start, _)| *start >= 8);
        format!("............{}", tail.and_then(|(start, _)| text.get(start..)).unwrap_or("...."))
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self::new(text)
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self::new(text)
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.expose().as_bytes(), other.expose().as_bytes());
        ours.len() == theirs.len() && boring::memcmp::eq(ours, theirs)
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Reading is harmless; only writing has to be asked for.
impl<'de> serde::Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::new)
    }
}

/// Serialises a secret in the clear, for the store and the control socket.
pub(crate) struct Exposed<'a>(pub &'a Secret);

impl serde::Serialize for Exposed<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.expose())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_output_holds_nothing_of_the_secret() {
        assert_eq!(format!("{:?}", Secret::new("hunter2")), "Secret(..)");
    }

    #[test]
    fn a_mask_shows_the_tail_of_long_secrets_only() {
        assert_eq!(Secret::new("ghp_abc123def456").masked(), "............f456");
        assert_eq!(Secret::new("short-one").masked(), "................");
    }
}
