//! `sandbox upload` and `download`.

use std::{
    io::{self, PipeReader},
    os::fd::AsFd,
    path::{self, Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use keyfence_api::Sandbox;
use keyfence_sandbox::{
    Access, accounts,
    channel::Channel,
    confine::{landlock, privilege},
    init::transfer::{pack, unpack},
    protocol::Request,
    resolve_unplanted,
};

use super::{host::person, session::connect};

/// A transfer shows its progress once it has taken this long.
const QUIET_START: Duration = Duration::from_millis(500);
const REDRAW: Duration = Duration::from_millis(200);

pub fn upload(sandbox: &Sandbox, named: &Path, to: &Path) -> Result<()> {
    let channel = connect(&sandbox.socket)?;
    let from = &keep_to(named, Access::Read, sandbox)?;
    from.metadata().with_context(|| format!("cannot read {}", named.display()))?;
    let name = named.file_name().or(from.file_name()).unwrap_or_default().to_owned();
    let (reader, writer) = io::pipe()?;
    channel.send_with(&Request::Upload { name, to: to.to_owned() }, &[reader.as_fd()])?;
    drop(reader);
    let size = from.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let packed = with_progress(size, |progress| pack(from, progress.wrap_write(writer)));
    // When the other end gives up, ours sees only a broken pipe.
    outcome(&channel)?;
    Ok(packed?)
}

pub fn download(sandbox: &Sandbox, from: &Path, to: &Path) -> Result<()> {
    let name = from.file_name().context("name a file or folder to download, not `.` or `..`")?;
    let channel = connect(&sandbox.socket)?;
    let is_folder = to.as_os_str().as_encoded_bytes().ends_with(b"/");
    let to = keep_to(to, Access::Write, sandbox)?;
    let to = &if is_folder { to.join("") } else { to };
    let (reader, writer): (PipeReader, _) = io::pipe()?;
    channel.send_with(&Request::Download(from.to_owned()), &[writer.as_fd()])?;
    drop(writer);
    let unpacked = with_progress(None, |progress| unpack(progress.wrap_read(reader), name, to));
    let packed = outcome(&channel);
    unpacked?;
    packed
}

/// Resolves the host's end of a transfer, and gives up our rights to everything else. The sandbox may
/// be able to write there, and to swap a folder for a link while we work.
fn keep_to(path: &Path, access: Access, sandbox: &Sandbox) -> Result<PathBuf> {
    if let Some(user) = person::sudo_user() {
        privilege::become_user(&accounts::with_groups(user))?;
    }
    let real = resolve_unplanted(&path::absolute(path)?, &sandbox.writable)
        .with_context(|| format!("cannot use {}", path.display()))?;
    let needed =
        real.ancestors().find(|place| access == Access::Read || place.is_dir()).unwrap_or(&real);
    // Within a folder of the sandbox's, the rule is for that folder, which cannot be swapped.
    let allowed = sandbox
        .writable
        .iter()
        .find(|folder| needed.starts_with(folder))
        .map_or(needed, PathBuf::as_path);
    landlock::restrict(&[(allowed.to_owned(), access)], None, false)?;
    Ok(real)
}

fn with_progress<T>(size: Option<u64>, work: impl FnOnce(&ProgressBar) -> T) -> T {
    let template = match size {
        Some(_) => "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}",
        None => "{bytes}, {bytes_per_sec}",
    };
    let progress = ProgressBar::with_draw_target(size, ProgressDrawTarget::hidden());
    progress
        .set_style(ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_bar()));
    let shown = progress.downgrade();
    thread::spawn(move || {
        thread::sleep(QUIET_START);
        if let Some(progress) = shown.upgrade() {
            progress.set_draw_target(ProgressDrawTarget::stderr());
            // Otherwise a transfer that has stalled would show nothing.
            progress.enable_steady_tick(REDRAW);
        }
    });
    let result = work(&progress);
    progress.finish_and_clear();
    result
}

fn outcome(channel: &Channel) -> Result<()> {
    let answer: keyfence_sandbox::Result<()> =
        channel.receive().context("the sandbox has ended")?;
    answer.context("in the sandbox")
}
