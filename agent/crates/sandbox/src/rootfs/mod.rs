//! Builds the sandbox's root filesystem: an empty, read-only root that shows only what is granted.
//!
//! Landlock alone would not do, because its file rules do not stop `connect()` to a Unix socket.

mod etc;
mod grants;
mod programs;
mod spare;
mod tree;

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::mount::{MountPropagationFlags, mount_change};

pub use self::{
    etc::RESOLV_CONF,
    spare::Spare,
    tree::{bind, locate},
};
use self::{
    grants::Grants,
    spare::ETC,
    tree::{Detached, Tree},
};
use crate::{Access, Context, Result, Spec, launch::Ready, trust, walk::walk};

/// The sandbox's home folder.
pub const HOME: &str = "/sandbox";

/// Where the guard has its mounts. Only root can look in.
pub const BACKSTAGE: &str = "/dev/.keyfence/guard";

/// The folders for temporary files, which are on disk.
const SCRATCH: [&str; 2] = ["/tmp", "/var/tmp"];

const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];
const DEVICE_LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/ptmx", "pts/ptmx"),
];

/// Whether a sandbox has its own of this path, whatever its policy grants.
pub fn is_own(path: &Path) -> bool {
    let folders = ["/tmp", "/run", "/var/run", "/proc", "/dev/shm", "/dev/pts", HOME];
    folders.iter().any(|own| path.starts_with(own))
        || path == Path::new("/dev")
        || DEVICES.iter().any(|device| path == Path::new("/dev").join(device))
        || DEVICE_LINKS.iter().any(|(link, _)| path.starts_with(link))
}

/// The finished root.
pub struct Root {
    /// What Landlock is to allow.
    pub rules: Vec<(PathBuf, Access)>,
    pub ready: Ready,
}

/// Replaces this process's root. It must be root, in new mount and PID namespaces.
pub fn build(spec: &Spec, spare: Spare) -> Result<Root> {
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
        .doing("detach from the host's mounts")?;

    // Everything that comes from the host is picked up while the host is still in sight.
    let Grants { mounts, links, home, hidden, settings, ready } = Grants::collect(spec)?;
    let devices = DEVICES.map(|name| Path::new("/dev").join(name));
    let devices = devices.iter().map(|path| Ok((path, Detached::of_path(path, Access::Write)?)));
    let devices = devices.collect::<Result<Vec<_>>>()?;
    let stores = Detached::of_path(&spec.trust, Access::Read)?;
    let files = etc::files(spec);
    let scratch =
        SCRATCH.map(|path| Detached::of_scratch(&spec.scratch.join(path.replace('/', "-"))));

    let mut tree = Tree::enter()?;
    let owned = format!("mode=0700,uid={},gid={}", spec.plan.user.uid, spec.plan.user.gid);
    for (path, folder) in SCRATCH.into_iter().zip(scratch) {
        tree.attach_own(folder?, path)?;
    }
    tree.mount_tmpfs("/dev/shm", "mode=1777")?;
    tree.mount_tmpfs("/run", "mode=1777")?;
    match home {
        Some(home) => tree.attach(home, HOME.as_ref())?,
        None => tree.mount_tmpfs(HOME, &owned)?,
    }
    tree.mount_kernel_filesystems()?;
    tree.attach(stores, trust::INSIDE.as_ref())?;
    for (path, device) in devices {
        tree.attach(device, path)?;
    }
    let mut rules: Vec<(PathBuf, Access)> =
        ["/run", "/dev", HOME].map(|path| (path.into(), Access::Write)).into();
    rules.push(("/proc".into(), Access::Read));

    // A grant may show the host's `/var/tmp` instead, with only the access that it names.
    let is_shown =
        |path: &&str| !mounts.iter().any(|(granted, _)| Path::new(path).starts_with(granted));
    rules.extend(SCRATCH.into_iter().filter(is_shown).map(|path| (path.into(), Access::Write)));
    for (path, mount) in mounts {
        rules.push((path.clone(), mount.access));
        tree.attach(mount, &path)?;
    }
    let device_links = DEVICE_LINKS.map(|(path, target)| (path.into(), target.into()));
    for (path, target) in links.into_iter().chain(device_links) {
        tree.link(&path, &target)?;
    }
    let mut covered = Vec::new();
    for (path, identity) in hidden {
        if path.metadata().is_ok_and(|seen| (seen.dev(), seen.ino()) == identity) {
            tree.anchor(&path)?;
            tree.hide(&path)?;
            covered.push(path);
        }
    }
    settings.iter().try_for_each(|file| tree.freeze(file))?;
    let replaced = replace_files(&mut tree, &files, &spec.plan.omitted, (spare, &covered))?;
    rules.extend(replaced.into_iter().map(|path| (path, Access::Read)));
    for (path, place) in spec.plan.redirected.iter().filter(|(path, _)| path.is_absolute()) {
        // It fails only within a granted folder, which then shows what the host has.
        let _ = tree.link(path, &Path::new(HOME).join(place));
    }
    if spec.plan.guard.is_some() {
        tree.mount_tmpfs(BACKSTAGE, "mode=0700")?;
    }
    tree.seal()?;
    Ok(Root { rules, ready })
}

/// Puts our own `files` and trust stores in place of the host's, and returns where they went.
fn replace_files(
    tree: &mut Tree,
    files: &[(&str, String)],
    omitted: &[PathBuf],
    (spare, hidden): (Spare, &[PathBuf]),
) -> Result<Vec<PathBuf>> {
    // Every TLS library looks at the first, so it is made even where `/etc` is not granted.
    let stores = trust::SYSTEM_STORES.into_iter().enumerate();
    let stores = stores.filter(|(index, (path, _))| *index == 0 || Path::new(path).exists());
    let stores = Vec::from_iter(stores.map(|(_, store)| store));

    let ours = files.iter().map(|(path, _)| path).chain(stores.iter().map(|(path, _)| path));
    let real = |path: &Path| Some(walk(path).ok()?.real);
    let (in_etc, mut unwanted): (Vec<_>, Vec<_>) =
        ours.map(Path::new).filter_map(real).partition(|path| path.starts_with(ETC));
    unwanted.extend(omitted.iter().map(PathBuf::as_path).filter_map(real));
    if unwanted.iter().any(|path| path.starts_with(ETC)) || !spare.blank(tree, &in_etc, hidden)? {
        unwanted.extend(in_etc);
    }
    tree.vacate(unwanted)?;

    let mut replaced = Vec::new();
    for (path, content) in files {
        replaced.extend(tree.cover_with_text(path.as_ref(), content)?);
    }
    for (path, store) in stores {
        replaced.extend(tree.cover(path.as_ref(), &Path::new(trust::INSIDE).join(store))?);
    }
    Ok(replaced)
}
