//! `sandbox upload`, `download` and `forward`.

use std::{
    io::{self, PipeReader},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    os::fd::AsFd,
    path::{self, Path, PathBuf},
    str::FromStr,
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

use super::{
    output::{notice, say},
    person,
    session::connect,
};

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

/// `PORT`, or `LOCAL:PORT`.
#[derive(Clone, Copy)]
pub struct Ports {
    local: u16,
    inside: u16,
}

impl FromStr for Ports {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (local, inside) = text.split_once(':').unwrap_or((text, text));
        Ok(Self { local: local.parse()?, inside: inside.parse()? })
    }
}

/// Forwards a port on the host's loopback until we are interrupted or the sandbox ends.
pub fn forward(socket: &Path, Ports { local, inside }: Ports) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, local))
        .with_context(|| format!("cannot listen on port {local}"))?;
    // A connection that asks nothing closes when the sandbox ends.
    let lifeline = connect(socket)?;
    say!(
        "Forwarding {} to port {inside} in the sandbox. Press Ctrl-C to stop.",
        listener.local_addr()?
    );
    let socket = socket.to_owned();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let socket = socket.clone();
            thread::spawn(move || {
                relay(&socket, inside, &client)
                    .inspect_err(|error| notice(format_args!("{error:#}")))
            });
        }
    });
    let _ = lifeline.receive::<()>();
    notice("the sandbox has ended");
    Ok(())
}

fn relay(socket: &Path, port: u16, client: &TcpStream) -> Result<()> {
    let channel = connect(socket)?;
    channel.send(&Request::Connect(port))?;
    let (answer, mut fds) = channel.receive_with::<keyfence_sandbox::Result<()>>()?;
    answer.context("in the sandbox")?;
    let server = TcpStream::from(fds.pop().context("the sandbox sent no connection")?);
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = to.set_nodelay(true);
        let how =
            if io::copy(&mut from, &mut to).is_ok() { Shutdown::Write } else { Shutdown::Both };
        let _ = to.shutdown(how);
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(client, &server));
        copy(&server, client);
    });
    Ok(())
}
