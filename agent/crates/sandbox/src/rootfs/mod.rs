//! Builds the sandbox's root filesystem: an empty, read-only root that shows only what is granted.
//!
//! Landlock alone would not do, because its file rules do not stop `connect()` to a Unix socket.

mod etc;
mod grants;
mod programs;
mod tree;

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::mount::{MountPropagationFlags, mount_change};

pub use self::etc::RESOLV_CONF;
use self::{
    grants::Grants,
    tree::{Detached, Tree},
};
use crate::{Access, Context, Result, Spec, launch::Ready, trust};

/// The sandbox's home folder.
pub const HOME: &str = "/sandbox";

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
pub fn build(spec: &Spec) -> Result<Root> {
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
        .doing("detach from the host's mounts")?;

    // Everything that comes from the host is picked up while the host is still in sight.
    let Grants { mounts, links, home, hidden, ready } = Grants::collect(spec)?;
    let devices = DEVICES.map(|name| Path::new("/dev").join(name));
    let devices = devices.iter().map(|path| Ok((path, Detached::of_path(path, Access::Write)?)));
    let devices = devices.collect::<Result<Vec<_>>>()?;
    let stores = Detached::of_path(&spec.trust, Access::Read)?;
    let files = etc::files(spec);

    let mut tree = Tree::enter()?;
    let owned = format!("mode=0700,uid={},gid={}", spec.plan.user.uid, spec.plan.user.gid);
    tree.mount_tmpfs("/tmp", "mode=1777")?;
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
        ["/tmp", "/run", "/dev", HOME].map(|path| (path.into(), Access::Write)).into();
    rules.push(("/proc".into(), Access::Read));

    for (path, mount) in mounts {
        rules.push((path.clone(), mount.access));
        tree.attach(mount, &path)?;
    }
    let device_links = DEVICE_LINKS.map(|(path, target)| (path.into(), target.into()));
    for (path, target) in links.into_iter().chain(device_links) {
        tree.link(&path, &target)?;
    }
    for (path, identity) in hidden {
        if path.metadata().is_ok_and(|seen| (seen.dev(), seen.ino()) == identity) {
            tree.hide(&path)?;
        }
    }
    for (path, content) in files {
        rules.extend(
            tree.cover_with_text(path.as_ref(), &content)?.map(|path| (path, Access::Read)),
        );
    }
    for (index, (path, store)) in trust::SYSTEM_STORES.into_iter().enumerate() {
        // Every TLS library looks at the first, so it is made even where `/etc` is not granted.
        if index == 0 || Path::new(path).exists() {
            let covered = tree.cover(path.as_ref(), &Path::new(trust::INSIDE).join(store))?;
            rules.extend(covered.map(|path| (path, Access::Read)));
        }
    }
    tree.seal()?;
    Ok(Root { rules, ready })
}
