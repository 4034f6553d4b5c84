//! `keyfence agent`: splits into the root process and the worker, which does everything else.

mod agent;
mod api;
mod caller;
mod config;
mod failure;
mod folders;
mod nss;
mod profiles;
mod providers;
mod sandboxes;
mod start;
mod state;
mod store;
mod warden;
mod worker;

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, chown},
    path::{self, Path},
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use keyfence_api::Paths;
use keyfence_sandbox::{User, accounts, channel::Channel, confine::landlock, socket, sys};
use keyfence_warden::{Settings, Warden};
use nix::{
    sys::{
        resource::{Resource, getrlimit, setrlimit},
        signal::{Signal, kill},
        stat::{Mode, umask},
        wait::{WaitStatus, waitpid},
    },
    unistd::{Pid, Uid},
};

pub use crate::config::Config;

/// The name of the worker's user and of the callers' group.
const ACCOUNT: &str = "keyfence";
/// The worker's uid where no package has made a user. No distribution hands it out.
const RESERVED_UID: u32 = 65_520;
/// A killed agent's worker takes a moment to let go of the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

pub fn run(paths: Paths, config: Config) -> Result<ExitCode> {
    ensure!(Uid::effective().is_root(), "the agent must run as root");
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_ansi(false)
        .init();
    ensure!(sys::landlock_version().is_some() || config.allow_missing_landlock, landlock::MISSING);
    let group = match &config.group {
        Some(group) => {
            Some(accounts::gid(group).with_context(|| format!("there is no group '{group}'"))?)
        }
        None => accounts::gid(ACCOUNT),
    };
    // Not in the callers' group, whose files are none of its business.
    let user = User {
        uid: accounts::uid(ACCOUNT).unwrap_or(RESERVED_UID),
        gid: RESERVED_UID,
        groups: Vec::new(),
    };

    umask(Mode::from_bits_truncate(0o022));
    raise_descriptor_limit()?;
    let consents = paths.state.join("consents");
    let scratch = paths.state.join("scratch");
    let private = [&paths.data(), &consents, &scratch].map(|folder| (folder.clone(), 0o700));
    for (folder, mode) in
        [(paths.state.clone(), 0o755), (paths.run.clone(), 0o755)].into_iter().chain(private)
    {
        make_folder(&folder, mode)?;
    }
    // It must exist to be hidden, or a sandbox that can write around it could supply the config.
    if let Some(folder) = paths.config.parent().filter(|_| paths.home.is_some()) {
        make_folder(folder, 0o755)?;
    }
    let _lock = lock(&paths)?;
    give(&paths.data(), &user).context("cannot hand the agent's data to its user")?;

    let settings = Settings {
        run: paths.run.canonicalize()?,
        consents,
        hidden: [&paths.state, &paths.run]
            .into_iter()
            .cloned()
            .chain(paths.config.parent().map(Path::to_owned))
            .collect(),
        frozen: config
            .files()
            .chain([&paths.config])
            .map(path::absolute)
            .collect::<Result<_, _>>()?,
        scratch: scratch.canonicalize()?,
        group,
        landlock_optional: config.allow_missing_landlock,
    };
    let (guardrails, outbound) = (config.guardrails()?, config.outbound()?);
    let metrics = config
        .metrics_address
        .map(std::net::TcpListener::bind)
        .transpose()
        .context("cannot listen on metrics_address")?;
    let socket_path = paths.socket();
    let listener = socket::listen(&socket_path, 0, group.unwrap_or(0), 0o660)
        .with_context(|| format!("cannot listen on {}", socket_path.display()))?;
    let (to_worker, to_warden) = Channel::pair()?;

    let root_pid = Pid::this();
    let Some(worker) = sys::fork()? else {
        drop(to_worker);
        let start = start::Start {
            paths,
            config,
            guardrails,
            outbound,
            user,
            group,
            warden: to_warden,
            root_pid,
        };
        return worker::run(start, api::Listeners { control: listener, metrics })
            .map(|()| ExitCode::SUCCESS);
    };
    drop((to_warden, listener, metrics, outbound));
    let served = Warden::start(settings)
        .context("the agent cannot start (see `keyfence doctor`)")
        .and_then(|warden| Ok(warden.serve(&to_worker, worker)?));
    let _ = fs::remove_file(socket_path);
    // Left to find that we have gone, the worker would bury our reason under one of its own.
    served
        .inspect_err(|_| _ = kill(worker, Signal::SIGKILL).and_then(|()| waitpid(worker, None)))?;
    Ok(match waitpid(worker, None) {
        Ok(WaitStatus::Exited(_, 0)) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    })
}

/// A few sandboxes at their limits must not use up the descriptors of all the others.
fn raise_descriptor_limit() -> nix::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let set = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, limit);
    set(hard.max(1 << 20)).or_else(|_| set(hard))
}

fn make_folder(path: &Path, mode: u32) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(mode).create(path);
    made.with_context(|| format!("cannot create {}", path.display()))
}

/// Both processes hold the lock until they end.
fn lock(paths: &Paths) -> Result<File> {
    let mut file =
        File::options().write(true).create(true).truncate(false).mode(0o600).open(paths.lock())?;
    let started = Instant::now();
    while let Err(error) = file.try_lock() {
        match error {
            TryLockError::WouldBlock if started.elapsed() < LOCK_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10))
            }
            TryLockError::WouldBlock => {
                let pid = fs::read_to_string(paths.lock()).unwrap_or_default();
                bail!(
                    "another agent (pid {}) is already running on {}",
                    pid.trim(),
                    paths.state.display()
                );
            }
            TryLockError::Error(error) => {
                return Err(error).context("cannot lock the agent's state");
            }
        }
    }
    // Only for that message, so a full disk is no reason to stop here.
    let _ = file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id()));
    Ok(file)
}

/// Makes a tree the worker's. Its uid changes when a package adds the user, or a backup is restored.
fn give(path: &Path, user: &User) -> std::io::Result<()> {
    use std::os::unix::fs::MetadataExt;
    let metadata = path.symlink_metadata()?;
    if metadata.is_dir() {
        path.read_dir()?.try_for_each(|entry| give(&entry?.path(), user))?;
    }
    // A link that the worker planted must not win it someone else's file.
    let is_plain = metadata.is_dir() || metadata.is_file() && metadata.nlink() == 1;
    if is_plain && metadata.uid() != user.uid {
        chown(path, Some(user.uid), Some(user.gid))
    } else {
        Ok(())
    }
}
