//! Looks up the host's users and groups.

use std::{
    ffi::{CString, OsStr, OsString},
    os::unix::{ffi::OsStrExt, process::parent_id},
    path::PathBuf,
};

use keyfence_sandbox::User;
use nix::unistd::{self, Gid, Group, Uid, getgrouplist};

pub const NOBODY: u32 = 65_534;

/// A user by name or number. A number needs no entry.
pub fn uid(user: &str) -> Option<u32> {
    user.parse().ok().or_else(|| Some(unistd::User::from_name(user).ok()??.uid.as_raw()))
}

pub fn gid(group: &str) -> Option<u32> {
    group.parse().ok().or_else(|| Some(Group::from_name(group).ok()??.gid.as_raw()))
}

fn entry(uid: u32) -> Option<unistd::User> {
    unistd::User::from_uid(Uid::from_raw(uid)).ok()?
}

pub fn name(uid: u32) -> Option<String> {
    entry(uid).map(|entry| entry.name)
}

pub fn home(uid: u32) -> Option<PathBuf> {
    entry(uid).map(|entry| entry.dir)
}

/// A user with their groups. One with no entry gets a group of the same number.
pub fn with_groups(uid: u32) -> User {
    let Some(entry) = entry(uid) else { return User { uid, gid: uid, groups: Vec::new() } };
    let groups = CString::new(entry.name).ok().and_then(|name| getgrouplist(&name, entry.gid).ok());
    User {
        uid,
        gid: entry.gid.as_raw(),
        groups: groups.into_iter().flatten().map(Gid::as_raw).collect(),
    }
}

/// Who ran `sudo`, if that is how we came to be root.
pub fn sudo_user() -> Option<u32> {
    std::env::var("SUDO_UID")
        .ok()?
        .parse()
        .ok()
        .filter(|uid| *uid != 0 && Uid::effective().is_root())
}

/// The home folder of the person at the keyboard.
pub fn own_home() -> PathBuf {
    let from_environment =
        || std::env::var_os("HOME").map(PathBuf::from).filter(|home| home.is_absolute());
    let found = sudo_user().and_then(home).or_else(from_environment);
    found.or_else(|| home(Uid::effective().as_raw())).unwrap_or_else(|| "/nonexistent".into())
}

/// The `PATH` of the person at the keyboard. Even with `-E`, sudo hands us its `secure_path`
/// instead, but it stays as our parent and has theirs. Root must run nothing that is found there.
pub fn own_search_path() -> Option<OsString> {
    let before_sudo = || {
        let of_parent = |file| std::fs::read(format!("/proc/{}/{file}", parent_id())).ok();
        sudo_user().and_then(|_| of_parent("comm")).filter(|name| name == b"sudo\n")?;
        let environment = of_parent("environ")?;
        let mut variables = environment.split(|byte| *byte == 0);
        let value = variables.find_map(|variable| variable.strip_prefix(b"PATH="))?;
        Some(OsStr::from_bytes(value).to_owned())
    };
    before_sudo().or_else(|| std::env::var_os("PATH"))
}

/// Whom root's sandbox runs as when nobody has said.
pub fn default_user(invoking: Option<u32>, workdir_owner: Option<u32>) -> u32 {
    invoking.into_iter().chain(workdir_owner).find(|uid| *uid != 0).unwrap_or(NOBODY)
}
