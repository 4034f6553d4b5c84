//! The certificate authorities that an endpoint names for its server.

use std::borrow::Cow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use boring::x509::X509;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize, Serializer};

use crate::invalid::{Invalid, require};

const MAX_BYTES: usize = 256 << 10;

/// The only roots to trust for one server. Cheap to clone and to hash.
///
/// It is always the certificates themselves. A file that it named could be changed by a sandbox
/// after someone had read the policy.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Ca(Arc<Inner>);

struct Inner {
    certificates: Vec<X509>,
    /// Written anew from the certificates, so it holds nothing else.
    pem: String,
    digest: [u8; 32],
}

impl Ca {
    /// At least one. They need not be self-signed.
    pub fn certificates(&self) -> &[X509] {
        &self.0.certificates
    }

    pub fn pem(&self) -> &str {
        &self.0.pem
    }
}

impl TryFrom<String> for Ca {
    type Error = Invalid;

    /// No error quotes the text, which may be a key given by mistake.
    fn try_from(text: String) -> Result<Self, Invalid> {
        require(text.len() <= MAX_BYTES, "a CA is at most 256 KiB")?;
        require(!text.contains("PRIVATE KEY"), "a CA is public, and this holds a private key")?;
        let count = text.matches("-----BEGIN ").count();
        require(
            count > 0,
            "a CA is the PEM text itself, from `-----BEGIN CERTIFICATE-----` on, and not a file's name",
        )?;
        let damaged = || {
            Invalid::new("a PEM block of this CA is not a certificate, or has lost its line breaks")
        };
        let certificates = X509::stack_from_pem(text.as_bytes()).ok();
        let certificates = certificates.filter(|read| read.len() == count).ok_or_else(damaged)?;
        let blocks: Result<Vec<_>, _> = certificates.iter().map(|one| one.to_pem()).collect();
        let pem = String::from_utf8_lossy(&blocks.map_err(|_| damaged())?.concat()).into_owned();
        let digest = boring::sha::sha256(pem.as_bytes());
        Ok(Self(Arc::new(Inner { certificates, pem, digest })))
    }
}

impl PartialEq for Ca {
    fn eq(&self, other: &Self) -> bool {
        self.0.digest == other.0.digest
    }
}

impl Eq for Ca {}

impl Hash for Ca {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.digest.hash(state);
    }
}

impl fmt::Debug for Ca {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, ..] = self.0.digest;
        write!(f, "Ca({:08x})", u32::from_be_bytes([a, b, c, d]))
    }
}

impl Serialize for Ca {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.pem())
    }
}

impl JsonSchema for Ca {
    fn schema_name() -> Cow<'static, str> {
        "Ca".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "One or more certificates, as PEM text.",
            "type": "string",
            "pattern": "-----BEGIN CERTIFICATE-----",
        })
    }
}
