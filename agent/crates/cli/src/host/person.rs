//! The person at the keyboard, who under `sudo` is not the user that we run as.

use std::{
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    os::unix::{ffi::OsStrExt, process::parent_id},
    path::PathBuf,
    sync::LazyLock,
};

use anyhow::Result;
use keyfence_sandbox::{accounts, confine::privilege::with_file_rights};
use nix::unistd::Uid;

type Variables = BTreeMap<OsString, OsString>;

/// sudo drops most variables and replaces `PATH`, but it stays as our parent and has them all.
static BEFORE_SUDO: LazyLock<Variables> = LazyLock::new(|| {
    let of_parent = |file| std::fs::read(format!("/proc/{}/{file}", parent_id())).ok();
    let is_sudo = sudo_user().and_then(|_| of_parent("comm")).is_some_and(|name| name == b"sudo\n");
    let environment = is_sudo.then(|| of_parent("environ")).flatten().unwrap_or_default();
    let split = |variable: &[u8]| {
        let mut parts = variable.splitn(2, |byte| *byte == b'=').map(OsStr::from_bytes);
        Some((parts.next()?.to_owned(), parts.next()?.to_owned()))
    };
    environment.split(|byte| *byte == 0).filter_map(split).collect()
});

/// Who ran `sudo`, if that is how we came to be root.
pub fn sudo_user() -> Option<u32> {
    env::var("SUDO_UID").ok()?.parse().ok().filter(|uid| *uid != 0 && Uid::effective().is_root())
}

pub fn uid() -> u32 {
    sudo_user().unwrap_or(Uid::effective().as_raw())
}

pub fn own_home() -> PathBuf {
    let from_environment =
        || env::var_os("HOME").map(PathBuf::from).filter(|home| home.is_absolute());
    let found = sudo_user().and_then(accounts::home).or_else(from_environment);
    found.or_else(|| accounts::home(uid())).unwrap_or_else(|| "/nonexistent".into())
}

/// One of their variables, also if sudo dropped it.
pub fn variable(name: &str) -> Option<String> {
    env::var_os(name).or_else(|| BEFORE_SUDO.get(OsStr::new(name)).cloned())?.into_string().ok()
}

/// Whether something came between sudo and us, so that we cannot see what it dropped.
pub fn may_have_lost_variables() -> bool {
    env::var_os("SUDO_UID").is_some() && BEFORE_SUDO.is_empty()
}

/// All of them.
pub fn variables() -> Variables {
    BEFORE_SUDO.clone().into_iter().chain(env::vars_os()).collect()
}

/// Their `PATH`. A sandbox may have written what is found there.
pub fn search_path() -> Vec<PathBuf> {
    let path = BEFORE_SUDO.get(OsStr::new("PATH")).cloned().or_else(|| env::var_os("PATH"));
    let folders = path.iter().flat_map(env::split_paths);
    folders.filter(|folder| folder.is_absolute() && folder.to_str().is_some()).collect()
}

/// Does `work` with their rights to files rather than root's. It cannot call the agent.
pub fn with_their_rights<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some(user) = sudo_user().map(accounts::with_groups) else { return work() };
    LazyLock::force(&BEFORE_SUDO);
    with_file_rights(&user, || Ok(work()))?
}
