//! A certificate and its key, with which the proxy authenticates to a server.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use boring::asn1::Asn1Time;
use boring::nid::Nid;
use boring::pkey::{PKey, PKeyRef, Private};
use boring::sha::Sha256;
use boring::x509::{X509, X509Ref};
use jiff::Timestamp;

use super::Secret;

const MAX_BYTES: usize = 64 << 10;
const DAMAGED: &str = "holds a certificate that cannot be read";

/// Cheap to clone and to hash. Two are equal if they have the same certificates.
#[derive(Clone)]
pub struct ClientCertificate(Arc<Inner>);

struct Inner {
    leaf: X509,
    intermediates: Vec<X509>,
    key: PKey<Private>,
    expires_at: Timestamp,
    digest: [u8; 32],
}

impl ClientCertificate {
    /// Reads PEM with a private key anywhere in it, and the key's own certificate before any others.
    pub(crate) fn parse(pem: &Secret) -> Result<Self, &'static str> {
        let text = pem.expose();
        if text.len() > MAX_BYTES {
            return Err("is longer than 64 KiB");
        }
        if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
            return Err("holds an encrypted key; decrypt it first, with `openssl pkey`");
        }
        let mut chain = X509::stack_from_pem(text.as_bytes()).map_err(|_| DAMAGED)?.into_iter();
        let leaf =
            chain.next().ok_or("holds no PEM certificate; give it with its key, as one file")?;
        let key = PKey::private_key_from_pem(text.as_bytes())
            .map_err(|_| "holds no PEM private key; give it with its certificate, as one file")?;
        if !leaf.public_key().map_err(|_| DAMAGED)?.public_eq(&key) {
            return Err("holds a key that is not that of its first certificate");
        }
        let intermediates = Vec::from_iter(chain);
        let mut digest = Sha256::new();
        for certificate in [&leaf].into_iter().chain(&intermediates) {
            digest.update(&certificate.to_der().map_err(|_| DAMAGED)?);
        }
        let expires_at = end_of(&leaf).ok_or(DAMAGED)?;
        Ok(Self(Arc::new(Inner { leaf, intermediates, key, expires_at, digest: digest.finish() })))
    }

    pub fn leaf(&self) -> &X509Ref {
        &self.0.leaf
    }

    /// To be sent after the leaf, in this order.
    pub fn intermediates(&self) -> &[X509] {
        &self.0.intermediates
    }

    /// The secret itself, for a handshake.
    pub fn expose_key(&self) -> &PKeyRef<Private> {
        &self.0.key
    }

    pub(crate) fn expires_at(&self) -> Timestamp {
        self.0.expires_at
    }
}

fn end_of(certificate: &X509Ref) -> Option<Timestamp> {
    let since = Asn1Time::from_unix(0).ok()?.diff(certificate.not_after()).ok()?;
    let seconds = i64::from(since.days) * 86_400 + i64::from(since.secs);
    // A certificate that is not meant to end has the last second of the year 9999.
    Some(Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX))
}

/// What is public of it, on one line.
impl fmt::Display for ClientCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = self.0.leaf.subject_name().entries_by_nid(Nid::COMMONNAME);
        let name = names.next().map(|name| String::from_utf8_lossy(name.data().as_slice()));
        let until = self.0.expires_at.strftime("%F");
        write!(f, "certificate for {:?}, until {until}", name.unwrap_or_default())
    }
}

impl fmt::Debug for ClientCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for ClientCertificate {
    fn eq(&self, other: &Self) -> bool {
        self.0.digest == other.0.digest
    }
}

impl Eq for ClientCertificate {}

impl Hash for ClientCertificate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.digest.hash(state);
    }
}
