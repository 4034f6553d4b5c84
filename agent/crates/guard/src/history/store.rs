//! Where a project's history is kept: contents by their digests, and a ledger that names them.
//!
//! The ledger and the snapshots are postcard, after a line that gives the format. Their types must stay
//! as they are for as long as that line does.

use std::{
    collections::HashSet,
    fs::{self, DirBuilder, File},
    io::{self, Read, Seek, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use boring::sha::{Sha256, sha256};
use rustix::fs::{AtFlags, CWD, linkat};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    files::{Files, at, if_there},
    snapshot::{Digest, Item},
};

const FORMAT: &[u8] = b"keyfence history 1\n";
/// A larger file is not held in memory. The kernel copies it, and on some filesystems shares its blocks.
const SMALL_BYTES: u64 = 1 << 20;

const LEDGER_BYTES: usize = 64 << 10;

pub struct Store {
    folder: PathBuf,
    files: Files,
    /// Whether the ledger is short, and ends with a whole version.
    can_append: AtomicBool,
    _lock: File,
}

impl Store {
    /// Waits for any other command that has it open.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder.join("contents"))?;
            let lock = File::open(folder)?;
            lock.lock()?;
            Ok(Self {
                folder: folder.canonicalize()?,
                files: Files::ours()?,
                can_append: false.into(),
                _lock: lock,
            })
        };
        open().map_err(at(folder))
    }

    pub fn path(&self, digest: Digest) -> PathBuf {
        self.folder.join("contents").join(name_of(digest))
    }

    /// The last version that was written whole.
    pub fn ledger<T: DeserializeOwned>(&self) -> io::Result<Option<T>> {
        let path = self.folder.join("ledger");
        let Some(bytes) = if_there(fs::read(&path))? else { return Ok(None) };
        let (mut rest, mut last) = (bytes.as_slice(), &[][..]);
        while let Some((version, after)) = first_version(rest) {
            (last, rest) = (version, after);
        }
        self.can_append.store(rest.is_empty() && bytes.len() < LEDGER_BYTES, Relaxed);
        decode(last).map(Some).map_err(at(&path))
    }

    /// Adds a version, since replacing a file waits for the disk.
    pub fn set_ledger(&self, ledger: &impl Serialize) -> io::Result<()> {
        let (path, body) = (self.folder.join("ledger"), encode(ledger)?);
        let version = [&(body.len() as u32).to_le_bytes()[..], &sha256(&body), &body].concat();
        match self.can_append.swap(false, Relaxed) {
            true => File::options().append(true).open(path)?.write_all(&version)?,
            false => self.files.replace(&path, 0o600, &version)?,
        }
        self.can_append.store(true, Relaxed);
        Ok(())
    }

    pub fn load<T: DeserializeOwned>(&self, digest: Digest) -> io::Result<T> {
        let path = self.path(digest);
        fs::read(&path).and_then(|bytes| decode(&bytes)).map_err(at(&path))
    }

    /// This and the next return the digest, and how many bytes were added.
    pub fn save(&self, value: &impl Serialize) -> io::Result<(Digest, u64)> {
        self.put(&encode(value)?)
    }

    pub fn put(&self, content: &[u8]) -> io::Result<(Digest, u64)> {
        let (digest, size) = (sha256(content), content.len() as u64);
        // After a loss of power it may be there, and empty.
        if self.path(digest).metadata().is_ok_and(|found| found.len() == size) {
            return Ok((digest, 0));
        }
        self.files.replace(&self.path(digest), 0o400, content).map(|()| (digest, size))
    }

    pub fn copy(&self, mut file: File) -> io::Result<(Digest, u64)> {
        let mut start = Vec::with_capacity(file.metadata()?.len().min(SMALL_BYTES) as usize + 1);
        if (&file).take(SMALL_BYTES).read_to_end(&mut start)? < SMALL_BYTES as usize {
            return self.put(&start);
        }
        let staged = self.folder.join(format!("contents/copy-{}", file.metadata()?.ino()));
        let staged = staged.with_extension(format!("{:?}", std::thread::current().id()));
        file.rewind()?;
        self.files.replace_with(&staged, 0o400, |copy| io::copy(&mut file, copy).map(drop))?;
        let (digest, size) = digest_of(&File::open(&staged)?)?;
        let is_new = !self.path(digest).exists();
        fs::rename(staged, self.path(digest)).map(|()| (digest, if is_new { size } else { 0 }))
    }

    /// Holds one of git's objects by a second link, which takes no room. It has no other, since a
    /// sandbox might be able to write through that.
    pub fn link(&self, path: &Path, item: &Item) -> Option<(Digest, u64)> {
        let (inode, size) = (item.stamp.inode, item.stamp.size);
        let name = [path.as_os_str().as_encoded_bytes(), &inode.to_be_bytes(), &size.to_be_bytes()];
        let digest = sha256(&name.concat());
        let is_it = || {
            self.path(digest)
                .symlink_metadata()
                .is_ok_and(|found| found.is_file() && found.ino() == inode)
        };
        if is_it() {
            return Some((digest, 0));
        }
        self.files.stat(path).ok().filter(|stat| stat.st_nlink == 1)?;
        let link = |folder: &File, name: &_| {
            linkat(folder, name, CWD, self.path(digest), AtFlags::empty())
        };
        self.files.within(path, link).ok().filter(|()| is_it()).map(|()| (digest, size))
    }

    pub fn read(&self, digest: Digest) -> Option<Vec<u8>> {
        fs::read(self.path(digest)).ok().filter(|content| sha256(content) == digest)
    }

    /// Fails if it is not what was stored. An object's name says nothing of its content, and git checks it.
    pub fn write_to(&self, digest: Digest, is_object: bool, to: &mut File) -> io::Result<()> {
        let mut stored = self.files.regular(&self.path(digest))?;
        if !is_object && digest_of(&stored)?.0 != digest {
            return Err(io::Error::other("its saved copy is damaged"));
        }
        stored.rewind()?;
        io::copy(&mut stored, to).and_then(|_| to.flush())
    }

    /// Removes all other contents.
    pub fn keep_only(&self, wanted: &HashSet<Digest>) -> io::Result<()> {
        let names = HashSet::<String>::from_iter(wanted.iter().copied().map(name_of));
        for entry in self.folder.join("contents").read_dir()? {
            let entry = entry?;
            if !entry.file_name().to_str().is_some_and(|name| names.contains(name)) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}

/// A version is its length, its digest and itself.
fn first_version(ledger: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = ledger.split_first_chunk()?;
    let (digest, rest) = rest.split_first_chunk()?;
    rest.split_at_checked(u32::from_le_bytes(*length) as usize)
        .filter(|(body, _)| sha256(body) == *digest)
}

fn name_of(digest: Digest) -> String {
    digest
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .flat_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

fn digest_of(mut file: &File) -> io::Result<(Digest, u64)> {
    let (mut hasher, mut buffer, mut size) = (Sha256::new(), vec![0; 64 << 10], 0);
    while let length @ 1.. = file.read(&mut buffer)? {
        hasher.update(buffer.get(..length).unwrap_or_default());
        size += length as u64;
    }
    Ok((hasher.finish(), size))
}

fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    postcard::to_extend(value, FORMAT.to_vec()).map_err(io::Error::other)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let body = bytes.strip_prefix(FORMAT).and_then(|body| postcard::from_bytes(body).ok());
    body.ok_or_else(|| {
        io::Error::other(
            "it is damaged, or of a later version; `keyfence changes --forget` starts anew",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ledger_that_was_cut_short_is_its_last_whole_version_and_can_be_written_again() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        ["first", "second", "third"].iter().for_each(|version| store.set_ledger(version).unwrap());
        let file = File::options().write(true).open(folder.path().join("ledger")).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
        assert_eq!(store.ledger().unwrap(), Some("second".to_owned()));
        store.set_ledger(&"fourth").unwrap();
        assert_eq!(store.ledger().unwrap(), Some("fourth".to_owned()));
    }
}
