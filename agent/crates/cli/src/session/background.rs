//! Work that goes on beside a command, or after it.

use std::{
    env,
    ffi::OsStr,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    thread,
};

use anyhow::Result;
use keyfence_api::Paths;
use nix::sys::signal::{SigSet, SigmaskHow};

/// Starts a thread that takes none of the signals which are meant for the command.
pub fn thread(work: impl FnOnce() + Send + 'static) -> Result<()> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let started = thread::Builder::new().spawn(work);
    before.thread_set_mask()?;
    Ok(started.map(drop)?)
}

/// This very executable, to outlive us. It is not looked up, and takes nothing from where we were run.
pub fn ourselves(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("keyfence").args(arguments).current_dir("/").env_clear();
    let home = Paths::from_environment().ok().and_then(|paths| paths.home);
    command.envs(home.map(|home| (keyfence_api::HOME_VARIABLE, home)));
    command.envs(env::var_os("SUDO_UID").map(|uid| ("SUDO_UID", uid)));
    command.stderr(Stdio::null()).process_group(0);
    command
}
