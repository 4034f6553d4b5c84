//! The person at the keyboard, who under `sudo` is not the user that we run as.

use std::{
    ffi::{OsStr, OsString},
    os::unix::{ffi::OsStrExt, process::parent_id},
    path::PathBuf,
};

use keyfence_sandbox::accounts::home;
use nix::unistd::Uid;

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
