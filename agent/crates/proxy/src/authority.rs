//! The agent's certificate authority, and the TLS server that presents its certificates.

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, SystemTime},
};

use boring::{
    asn1::Asn1Time,
    bn::{BigNum, MsbOption},
    ec::{EcGroup, EcKey},
    error::ErrorStack,
    hash::MessageDigest,
    nid::Nid,
    pkey::{PKey, Private},
    ssl::{AlpnError, Ssl, SslAcceptor, SslMethod, SslSessionCacheMode, select_next_proto},
    x509::{
        X509, X509Builder, X509NameBuilder,
        extension::{
            AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage,
            SubjectAlternativeName, SubjectKeyIdentifier,
        },
    },
};
use http::Version;
use parking_lot::Mutex;

pub(crate) const HTTP2_AND_HTTP1: &[u8] = b"\x02h2\x08http/1.1";
const HTTP1_AND_HTTP2: &[u8] = b"\x08http/1.1\x02h2";

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// Clients read their roots once, so the CA has to outlive any sandbox.
const CA_LIFE: Duration = DAY.saturating_mul(20 * 365);
const LEAF_LIFE: Duration = DAY.saturating_mul(7);
const CACHED_LEAVES: usize = 256;

pub struct Authority {
    certificate: X509,
    key: PKey<Private>,
    /// One key serves all leaves. It never leaves memory.
    leaf_key: PKey<Private>,
    http2_first: SslAcceptor,
    http1_first: SslAcceptor,
}

/// The leaves that one sandbox has been shown, with the time of issue.
#[derive(Default)]
pub(crate) struct Leaves(Mutex<HashMap<String, (X509, SystemTime)>>);

impl Authority {
    /// Makes a new CA, as the PEM that [`from_pem`](Self::from_pem) reads. It holds the private key.
    pub fn generate() -> Result<Vec<u8>, ErrorStack> {
        let key = new_key()?;
        let mut builder =
            start_certificate("Keyfence sandbox CA", &key, SystemTime::now(), CA_LIFE, None)?;
        builder.append_extension(&*BasicConstraints::new().critical().ca().pathlen(0).build()?)?;
        builder
            .append_extension(&*KeyUsage::new().critical().key_cert_sign().crl_sign().build()?)?;
        builder.sign(&key, MessageDigest::sha256())?;
        Ok([builder.build().to_pem()?, key.private_key_to_pem_pkcs8()?].concat())
    }

    pub fn from_pem(pem: &[u8]) -> Result<Self, ErrorStack> {
        Ok(Self {
            certificate: X509::from_pem(pem)?,
            key: PKey::private_key_from_pem(pem)?,
            leaf_key: new_key()?,
            http2_first: acceptor(HTTP2_AND_HTTP1)?,
            http1_first: acceptor(HTTP1_AND_HTTP2)?,
        })
    }

    pub fn certificate_pem(&self) -> Result<String, ErrorStack> {
        Ok(String::from_utf8_lossy(&self.certificate.to_pem()?).into_owned())
    }

    /// A server-side session that will present a certificate for `host`, and choose `preferred` if
    /// the client offers both versions.
    pub(crate) fn session(
        &self,
        leaves: &Leaves,
        host: &str,
        preferred: Version,
    ) -> Result<Ssl, ErrorStack> {
        let acceptor =
            if preferred == Version::HTTP_2 { &self.http2_first } else { &self.http1_first };
        let mut session = Ssl::new(acceptor.context())?;
        session.set_certificate(&*self.leaf(leaves, host, SystemTime::now())?)?;
        session.set_private_key(&self.leaf_key)?;
        Ok(session)
    }

    fn leaf(&self, leaves: &Leaves, host: &str, now: SystemTime) -> Result<X509, ErrorStack> {
        let mut leaves = leaves.0.lock();
        if let Some((leaf, issued)) = leaves.get(host)
            && now.duration_since(*issued).is_ok_and(|age| age < LEAF_LIFE / 2)
        {
            return Ok(leaf.clone());
        }
        if leaves.len() >= CACHED_LEAVES {
            leaves.clear();
        }
        let leaf = self.issue(host, now)?;
        leaves.insert(host.to_owned(), (leaf.clone(), now));
        Ok(leaf)
    }

    fn issue(&self, host: &str, now: SystemTime) -> Result<X509, ErrorStack> {
        let issuer = Some(&self.certificate);
        // A common name holds only 64 characters. Clients go by the alternative name.
        let common = if host.len() <= 64 { host } else { "Keyfence" };
        let mut builder = start_certificate(common, &self.leaf_key, now, LEAF_LIFE, issuer)?;
        let mut names = SubjectAlternativeName::new();
        if host.parse::<IpAddr>().is_ok() {
            names.ip(host)
        } else {
            names.dns(host)
        };
        let context = builder.x509v3_context(Some(&self.certificate), None);
        let extensions = [
            names.build(&context)?,
            AuthorityKeyIdentifier::new().keyid(true).build(&context)?,
            BasicConstraints::new().critical().build()?,
            KeyUsage::new().critical().digital_signature().build()?,
            ExtendedKeyUsage::new().server_auth().build()?,
        ];
        for extension in &extensions {
            builder.append_extension(extension)?;
        }
        builder.sign(&self.key, MessageDigest::sha256())?;
        Ok(builder.build())
    }
}

fn acceptor(protocols: &'static [u8]) -> Result<SslAcceptor, ErrorStack> {
    let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls())?;
    acceptor.set_alpn_select_callback(move |_, offered| {
        select_next_proto(protocols, offered).ok_or(AlpnError::NOACK)
    });
    // This leg never leaves the machine, so a post-quantum exchange would be time wasted.
    acceptor.set_curves_list("X25519:P-256:P-384")?;
    // Tickets resume sessions without a cache that every sandbox would share.
    acceptor.set_session_cache_mode(SslSessionCacheMode::OFF);
    Ok(acceptor.build())
}

fn new_key() -> Result<PKey<Private>, ErrorStack> {
    PKey::from_ec_key(EcKey::generate(&*EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?)?)
}

/// What a CA's certificate and a leaf have in common. Without an issuer it is self-issued.
fn start_certificate(
    common_name: &str,
    key: &PKey<Private>,
    now: SystemTime,
    life: Duration,
    issuer: Option<&X509>,
) -> Result<X509Builder, ErrorStack> {
    let time = |time: SystemTime| {
        Asn1Time::from_unix(
            time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() as i64,
        )
    };
    let mut name = X509NameBuilder::new()?;
    name.append_entry_by_nid(Nid::COMMONNAME, common_name)?;
    let name = name.build();
    let mut serial = BigNum::new()?;
    serial.rand(127, MsbOption::ONE, false)?;

    let mut builder = X509::builder()?;
    builder.set_version(2)?;
    builder.set_serial_number(&*serial.to_asn1_integer()?)?;
    builder.set_subject_name(&name)?;
    builder.set_issuer_name(issuer.map_or(&name, |issuer| issuer.subject_name()))?;
    builder.set_pubkey(key)?;
    builder.set_not_before(&*time(now - DAY)?)?;
    builder.set_not_after(&*time(now + life)?)?;
    let identifier = SubjectKeyIdentifier::new().build(&builder.x509v3_context(None, None))?;
    builder.append_extension(&identifier)?;
    Ok(builder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leaf_is_reused_and_then_renewed_well_before_it_expires() {
        let authority = Authority::from_pem(&Authority::generate().unwrap()).unwrap();
        let (leaves, start) = (Leaves::default(), SystemTime::now());
        let on_day = |day| authority.leaf(&leaves, "example.com", start + DAY * day).unwrap();
        let (first, cached, renewed) = (on_day(0), on_day(3), on_day(4));
        assert_eq!(first.to_der().unwrap(), cached.to_der().unwrap());
        assert_eq!(first.not_after().diff(renewed.not_after()).unwrap().days, 4);
        assert!(renewed.verify(&authority.certificate.public_key().unwrap()).unwrap());
    }

    #[test]
    fn the_longest_names_and_addresses_get_a_leaf() {
        let authority = Authority::from_pem(&Authority::generate().unwrap()).unwrap();
        let long = ["a".repeat(63).as_str(); 3].join(".");
        let names =
            |host| authority.issue(host, SystemTime::now()).unwrap().subject_alt_names().unwrap();
        assert_eq!(names(&long)[0].dnsname(), Some(long.as_str()));
        assert_eq!(names("192.0.2.1")[0].ipaddress(), Some([192, 0, 2, 1].as_slice()));
    }
}
