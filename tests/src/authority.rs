//! Certificate authorities for the mocks.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use boring::asn1::Asn1Time;
use boring::bn::{BigNum, MsbOption};
use boring::ec::{EcGroup, EcKey};
use boring::error::ErrorStack;
use boring::hash::MessageDigest;
use boring::nid::Nid;
use boring::pkey::{PKey, Private};
use boring::x509::extension::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAlternativeName,
    SubjectKeyIdentifier,
};
use boring::x509::{X509, X509Builder, X509Name};

/// Days from now during which a certificate is valid.
pub(crate) const CURRENT: Range<i64> = -1..30;
pub(crate) const EXPIRED: Range<i64> = -30..-1;

#[derive(Clone)]
pub struct Authority {
    certificate: X509,
    key: PKey<Private>,
}

impl Authority {
    /// The one that every [`Agent`](crate::Agent) trusts for upstreams. It lives only in memory.
    pub fn trusted() -> &'static Self {
        static TRUSTED: LazyLock<Authority> = LazyLock::new(|| Authority::new("Test CA").unwrap());
        &TRUSTED
    }

    pub fn new(name: &str) -> Result<Self, ErrorStack> {
        Self::signed_by(None, name)
    }

    /// An intermediate authority.
    pub fn below(&self, name: &str) -> Result<Self, ErrorStack> {
        Self::signed_by(Some(self), name)
    }

    fn signed_by(parent: Option<&Self>, name: &str) -> Result<Self, ErrorStack> {
        let (mut builder, key) = begin(name, CURRENT)?;
        let own = common_name(name)?;
        builder.set_issuer_name(parent.map_or(&own, |parent| parent.certificate.subject_name()))?;
        builder.append_extension(&*BasicConstraints::new().critical().ca().build()?)?;
        builder.append_extension(&*KeyUsage::new().critical().key_cert_sign().build()?)?;
        builder.sign(parent.map_or(&key, |parent| &parent.key), MessageDigest::sha256())?;
        Ok(Self { certificate: builder.build(), key })
    }

    pub fn pem(&self) -> Vec<u8> {
        self.certificate.to_pem().unwrap()
    }

    /// A current certificate for `name`, and then its key, for a program that reads files.
    pub fn issue_pem(&self, name: &str) -> Vec<u8> {
        let (certificate, key) = self.issue(&[name.into()], CURRENT).unwrap();
        [certificate.to_pem().unwrap(), key.private_key_to_pem_pkcs8().unwrap()].concat()
    }

    /// A certificate for these names or addresses, and its key.
    pub fn issue(
        &self,
        names: &[String],
        days: Range<i64>,
    ) -> Result<(X509, PKey<Private>), ErrorStack> {
        let (mut builder, key) = begin("Mock", days)?;
        builder.set_issuer_name(self.certificate.subject_name())?;
        let mut alternatives = SubjectAlternativeName::new();
        for name in names {
            match name.parse::<IpAddr>() {
                Ok(_) => alternatives.ip(name),
                Err(_) => alternatives.dns(name),
            };
        }
        let context = builder.x509v3_context(Some(&self.certificate), None);
        for extension in [
            alternatives.build(&context)?,
            AuthorityKeyIdentifier::new().keyid(true).build(&context)?,
            KeyUsage::new().critical().digital_signature().build()?,
            ExtendedKeyUsage::new().server_auth().client_auth().build()?,
        ] {
            builder.append_extension(&extension)?;
        }
        builder.sign(&self.key, MessageDigest::sha256())?;
        Ok((builder.build(), key))
    }
}

/// A new key, and what every certificate for it has.
fn begin(name: &str, days: Range<i64>) -> Result<(X509Builder, PKey<Private>), ErrorStack> {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
    let key = PKey::from_ec_key(EcKey::generate(&curve)?)?;
    let mut serial = BigNum::new()?;
    serial.rand(127, MsbOption::ONE, false)?;
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs().cast_signed();

    let mut builder = X509::builder()?;
    builder.set_version(2)?;
    builder.set_serial_number(&*serial.to_asn1_integer()?)?;
    builder.set_subject_name(&*common_name(name)?)?;
    builder.set_pubkey(&key)?;
    builder.set_not_before(&*Asn1Time::from_unix(now + days.start * 86_400)?)?;
    builder.set_not_after(&*Asn1Time::from_unix(now + days.end * 86_400)?)?;
    let identifier = SubjectKeyIdentifier::new().build(&builder.x509v3_context(None, None))?;
    builder.append_extension(&identifier)?;
    Ok((builder, key))
}

fn common_name(name: &str) -> Result<X509Name, ErrorStack> {
    let mut builder = X509Name::builder()?;
    builder.append_entry_by_nid(Nid::COMMONNAME, name)?;
    Ok(builder.build())
}
