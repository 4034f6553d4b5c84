//! Copies files into and out of a sandbox, as tar streams. Both ends use this code, each with its
//! own rights.

use std::{
    ffi::OsStr,
    fs,
    io::{self, Read, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink},
    path::{Component, Path, PathBuf},
};

use tar::{Archive, Builder, Entry, EntryType};

use crate::{Context, Error, Result, pattern::open_regular};

/// What the copied file or folder is called in the archive.
const TOP: &str = "top";
const SMALL: u64 = 64 << 10;

pub(crate) fn read_small(path: &Path) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    open_regular(path)
        .and_then(|file| file.take(SMALL + 1).read_to_end(&mut content))
        .doing(format_args!("read {}", path.display()))?;
    if content.len() as u64 > SMALL {
        return Err(Error::new(format!("{} is larger than {SMALL} bytes", path.display())));
    }
    Ok(content)
}

/// Writes a file or folder to `output`. Symlinks beneath it stay symlinks.
pub fn pack(path: &Path, output: impl Write) -> Result<()> {
    let attempt = || {
        let real = path.canonicalize()?;
        let mut archive = Builder::new(io::BufWriter::new(output));
        archive.follow_symlinks(false);
        archive.sparse(false);
        append(&mut archive, &real, TOP.as_ref())?;
        archive.into_inner()?.flush()
    };
    attempt().doing(format_args!("read {}", path.display()))
}

fn append(archive: &mut Builder<impl Write>, path: &Path, name: &Path) -> io::Result<()> {
    let kind = path.symlink_metadata()?.file_type();
    if kind.is_dir() || kind.is_file() || kind.is_symlink() {
        archive.append_path_with_name(path, name)?;
    }
    if kind.is_dir() {
        for entry in path.read_dir()? {
            let entry = entry?;
            append(archive, &entry.path(), &name.join(entry.file_name()))?;
        }
    }
    Ok(())
}

/// Unpacks what [`pack`] wrote: into `to` under `name` if `to` is a folder, and else as `to`.
///
/// The archive is not trusted. Nothing is written outside the target or through a symlink, and no
/// special file or set-id bit is made.
pub fn unpack(input: impl Read, name: &OsStr, to: &Path) -> Result<()> {
    let into = to.is_dir() || to.as_os_str().as_encoded_bytes().ends_with(b"/");
    let target = if into { to.join(name) } else { to.to_owned() };
    let attempt = || {
        let mut archive = Archive::new(input);
        for entry in archive.entries()? {
            fs::create_dir_all(target.parent().unwrap_or(".".as_ref()))?;
            let mut entry = entry?;
            let path = place(&target, &entry.path()?)?;
            write(&mut entry, &path)?;
        }
        io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
    };
    attempt().doing(format_args!("write {}", target.display()))
}

fn place(target: &Path, name: &Path) -> io::Result<PathBuf> {
    let outside = || io::Error::other("the archive names a path outside its folder");
    let mut path = target.to_owned();
    for part in name.strip_prefix(TOP).map_err(|_| outside())?.components() {
        let Component::Normal(part) = part else { return Err(outside()) };
        if !path.symlink_metadata()?.is_dir() {
            return Err(outside());
        }
        path.push(part);
    }
    Ok(path)
}

fn write(entry: &mut Entry<impl Read>, path: &Path) -> io::Result<()> {
    let mode = entry.header().mode()? & 0o777;
    // A file appears whole or not at all: the agent may be reading a token from it.
    let staged = path.with_file_name(format!(".keyfence-{}", std::process::id()));
    let staging = match entry.header().entry_type() {
        EntryType::Directory if path.symlink_metadata().is_ok_and(|found| found.is_dir()) => {
            return Ok(());
        }
        EntryType::Directory => {
            fs::create_dir(path)?;
            return fs::set_permissions(path, fs::Permissions::from_mode(mode | 0o700));
        }
        EntryType::Symlink => symlink(entry.link_name()?.unwrap_or_default(), &staged),
        EntryType::Regular => {
            let mut file =
                fs::File::options().write(true).create_new(true).mode(mode).open(&staged)?;
            io::copy(entry, &mut file).and_then(|copied| match copied == entry.size() {
                true => Ok(()),
                false => Err(io::ErrorKind::UnexpectedEof.into()),
            })
        }
        _ => return Err(io::Error::other("the archive holds a special file")),
    };
    staging.and_then(|()| fs::rename(&staged, path)).inspect_err(|_| drop(fs::remove_file(&staged)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_archive_cannot_write_through_its_own_symlink() {
        let folder = tempfile::tempdir().unwrap();
        let outside = folder.path().join("outside");
        fs::create_dir(&outside).unwrap();
        let mut archive = Builder::new(Vec::new());
        let mut header = tar::Header::new_gnu();
        header.set_size(0);
        header.set_mode(0o644);
        header.set_entry_type(EntryType::Symlink);
        archive.append_link(&mut header.clone(), TOP, &outside).unwrap();
        header.set_entry_type(EntryType::Regular);
        archive.append_data(&mut header, "top/planted", io::empty()).unwrap();

        let bytes = archive.into_inner().unwrap();
        let error = unpack(bytes.as_slice(), "copy".as_ref(), folder.path()).unwrap_err();
        assert!(error.to_string().contains("outside its folder"), "{error}");
        assert_eq!(outside.read_dir().unwrap().count(), 0);
    }

    #[test]
    fn a_stream_that_breaks_off_leaves_the_old_file() {
        let folder = tempfile::tempdir().unwrap();
        let (source, target) = (folder.path().join("new"), folder.path().join("old"));
        fs::write(&source, [7; 4096]).unwrap();
        fs::write(&target, "old").unwrap();
        let mut bytes = Vec::new();
        pack(&source, &mut bytes).unwrap();

        assert!(unpack(&bytes[..2048], "new".as_ref(), &target).is_err());
        assert_eq!(fs::read(&target).unwrap(), b"old");
        unpack(bytes.as_slice(), "new".as_ref(), &target).unwrap();
        assert_eq!(fs::read(&target).unwrap(), [7; 4096]);
        assert_eq!(folder.path().read_dir().unwrap().count(), 2);
    }
}
