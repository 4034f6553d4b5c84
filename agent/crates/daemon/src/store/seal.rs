//! Encrypts what the store keeps secret, under a key in a file of its own.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use boring::{
    rand::rand_bytes,
    symm::{Cipher, decrypt_aead, encrypt_aead},
};

const NONCE: usize = 12;
const TAG: usize = 16;

pub struct Key([u8; 32]);

impl Key {
    /// Reads the key. A missing one is made only if `may_create`: a new key would not open old data.
    pub fn load(path: &Path, may_create: bool) -> Result<Self> {
        match fs::read(path) {
            Ok(bytes) => {
                let mode = fs::metadata(path)?.permissions().mode();
                ensure!(
                    mode & 0o077 == 0,
                    "others can reach the key file store.key: give it mode 0600"
                );
                Ok(Self(
                    bytes.try_into().map_err(|_| anyhow!("the key file store.key is damaged"))?,
                ))
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(error).context("cannot read the key file store.key")
            }
            Err(_) if may_create => {
                Self::create(path).context("cannot write the key file store.key")
            }
            Err(_) => bail!(
                "the key file store.key is missing: restore it, or move keyfence.db away to start afresh"
            ),
        }
    }

    fn create(path: &Path) -> Result<Self> {
        let mut key = [0; 32];
        rand_bytes(&mut key)?;
        let staged = path.with_extension("new");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&staged)?;
        file.write_all(&key)?;
        file.sync_all()?;
        fs::rename(&staged, path)?;
        File::open(path.parent().context("no folder")?)?.sync_all()?;
        Ok(Self(key))
    }

    /// AES-256-GCM. `place` names the row, so that a value cannot be moved to another.
    pub fn seal(&self, place: &str, plain: &[u8]) -> Result<Vec<u8>> {
        let (mut nonce, mut tag) = ([0; NONCE], [0; TAG]);
        rand_bytes(&mut nonce)?;
        let cipher = Cipher::aes_256_gcm();
        let sealed =
            encrypt_aead(cipher, &self.0, Some(&nonce), place.as_bytes(), plain, &mut tag)?;
        Ok([&nonce[..], &tag, &sealed].concat())
    }

    pub fn open(&self, place: &str, sealed: &[u8]) -> Result<Vec<u8>> {
        let attempt = || {
            let (nonce, rest) = sealed.split_first_chunk::<NONCE>()?;
            let (tag, sealed) = rest.split_first_chunk::<TAG>()?;
            decrypt_aead(Cipher::aes_256_gcm(), &self.0, Some(nonce), place.as_bytes(), sealed, tag)
                .ok()
        };
        attempt().with_context(|| {
            format!(
                "cannot decrypt {place}: store.key is not this store's key, or the store is damaged"
            )
        })
    }
}
