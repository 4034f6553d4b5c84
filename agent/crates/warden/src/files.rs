//! Reads and replaces a tool's login file for the worker, in a child that has become its owner.
//!
//! Refresh happens with no caller at hand, so the owner's consent is taken beforehand and kept.

use std::{
    ffi::CString,
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use keyfence_sandbox::{User, channel::Channel, confine::privilege::become_user, sys};
use nix::{
    libc,
    unistd::{Uid, getgrouplist},
};

use crate::FileAction;

const MAX_BYTES: u64 = 1 << 20;
const NO_GROUP: u32 = 65_534;
const TIME_LIMIT_SECONDS: u32 = 30;

pub fn consent(folder: &Path, caller: &User, owner: u32, path: &Path) -> Result<()> {
    ensure!(
        caller.uid == 0 || caller.uid == owner,
        "only its owner may share a file with the agent"
    );
    File::create(mark(folder, owner, path))?.sync_all()?;
    Ok(File::open(folder)?.sync_all()?)
}

fn mark(folder: &Path, owner: u32, path: &Path) -> PathBuf {
    let digest = boring::sha::sha256(path.as_os_str().as_encoded_bytes());
    folder.join(digest.iter().fold(format!("{owner}-"), |name, byte| format!("{name}{byte:02x}")))
}

pub fn open(folder: &Path, owner: u32, path: &Path) -> Result<OwnedFd> {
    let allowed = path.is_absolute() && mark(folder, owner, path).exists();
    ensure!(allowed, "its owner has not shared {} with the agent", path.display());
    let user = account(owner).context("cannot look up the file's owner")?;
    let (ours, theirs) = Channel::pair()?;
    if sys::fork()?.is_none() {
        // Its user can stop this process, so it keeps nothing of ours, the agent's lock least of all.
        let serve_alone = || {
            nix::unistd::dup2_stdin(&ours)?;
            sys::close_inherited();
            nix::unistd::alarm::set(TIME_LIMIT_SECONDS);
            become_user(&user).map_err(io::Error::other)?;
            serve(&io::stdin().as_fd().try_clone_to_owned()?.into(), path)
        };
        std::process::exit(serve_alone().is_err().into());
    }
    Ok(theirs.into())
}

fn account(uid: u32) -> Result<User> {
    let Some(entry) = nix::unistd::User::from_uid(Uid::from_raw(uid))? else {
        return Ok(User { uid, gid: NO_GROUP, groups: Vec::new() });
    };
    let groups = getgrouplist(&CString::new(entry.name)?, entry.gid)?;
    Ok(User {
        uid,
        gid: entry.gid.as_raw(),
        groups: groups.iter().map(|gid| gid.as_raw()).collect(),
    })
}

fn serve(channel: &Channel, path: &Path) -> io::Result<()> {
    let result = match channel.receive()? {
        FileAction::Read => read(path),
        FileAction::Resolve => {
            path.canonicalize().map(|real| real.into_os_string().into_encoded_bytes())
        }
        FileAction::Replace(content) => replace(path, &content).map(|()| Vec::new()),
    };
    channel.send(&result.map_err(|error| error.raw_os_error().unwrap_or(libc::EIO)))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > MAX_BYTES {
        return Err(io::Error::from_raw_os_error(if metadata.is_file() {
            libc::EFBIG
        } else {
            libc::EINVAL
        }));
    }
    let mut content = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut content)?;
    Ok(content)
}

/// Replaces what `path` leads to, so that a symlink stays one.
fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let real = path.canonicalize()?;
    let old = real.metadata()?;
    let staged = real.with_added_extension(format!("keyfence-{}", std::process::id()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&staged)?;
    let mut commit = || {
        fchown(&file, Some(old.uid()), None)?;
        // The owner may not be in the file's group. Giving up would leave the tool a spent token,
        // so the file changes group instead, and the new group gets no access.
        let lost = if fchown(&file, None, Some(old.gid())).is_ok() { 0 } else { libc::S_IRWXG };
        file.set_permissions(Permissions::from_mode(old.mode() & !lost))?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&staged, &real)
    };
    commit().inspect_err(|_| drop(fs::remove_file(&staged)))?;
    real.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
