//! The CA as an NSS certificate database, which is all that Chromium on Linux takes local roots from.

use anyhow::Result;
use boring::{hash::MessageDigest, x509::X509};
use rusqlite::{Connection, MAIN_DB, params};

/// Each column is a PKCS #11 attribute, by its number. NSS adds its key database when it first opens this.
const TABLE: &str =
    "CREATE TABLE nssPublic (id PRIMARY KEY, a0, a1, a2, a3, a11, a80, a81, a82, a101,
    a102, a170, ace536358, ace536359, ace53635a, ace53635b, ace536360, ace5363b4, ace5363b5)";
/// Class, on token, private, modifiable, type; label, value, issuer, serial number, subject and id.
const CERTIFICATE: &str =
    "INSERT INTO nssPublic (id, a0, a1, a2, a170, a80, a3, a11, a81, a82, a101, a102)
    VALUES (1, x'00000001', x'01', x'00', x'01', x'00000000', ?1, ?2, ?3, ?4, ?3, ?5)";
/// A trusted issuer for servers, and for nothing else. It names its certificate by issuer, serial
/// number and two digests.
const TRUST: &str = "INSERT INTO nssPublic (id, a0, a1, a2, a170, ace536358, ace536359, ace53635a,
    ace53635b, ace536360, a3, a81, a82, ace5363b4, ace5363b5)
    VALUES (2, x'ce534353', x'01', x'00', x'01', x'ce534352', x'ce534353', x'ce534353',
    x'ce534353', x'00', ?1, ?2, ?3, ?4, ?5)";
const LABEL: &[u8] = b"Keyfence";

pub fn database(ca: &str) -> Result<Vec<u8>> {
    let ca = X509::from_pem(ca.as_bytes())?;
    let name = ca.subject_name().to_der()?;
    let serial = der_integer(&ca.serial_number().to_bn()?.to_vec());
    let sha1 = ca.digest(MessageDigest::sha1())?.to_vec();
    let md5 = ca.digest(MessageDigest::md5())?.to_vec();

    let database = Connection::open_in_memory()?;
    database.execute_batch(TABLE)?;
    database.execute(CERTIFICATE, params![LABEL, ca.to_der()?, name, serial, sha1])?;
    database.execute(TRUST, params![LABEL, name, serial, sha1, md5])?;
    Ok(database.serialize(MAIN_DB)?.to_vec())
}

/// For a positive number of under 127 bytes.
fn der_integer(magnitude: &[u8]) -> Vec<u8> {
    let sign: &[u8] = if magnitude.first().is_none_or(|byte| *byte >= 0x80) { &[0] } else { &[] };
    [&[0x02, (sign.len() + magnitude.len()) as u8], sign, magnitude].concat()
}
