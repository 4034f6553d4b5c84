//! Looks up the host's users and groups.

use std::{ffi::CString, path::PathBuf};

use nix::unistd::{self, Gid, Group, Uid, getgrouplist};

use crate::User;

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

/// Whom root's sandbox runs as when nobody has said.
pub fn default_user(invoking: Option<u32>, workdir_owner: Option<u32>) -> u32 {
    invoking.into_iter().chain(workdir_owner).find(|uid| *uid != 0).unwrap_or(NOBODY)
}
