//! Looks up the granted paths on the host, with the caller's rights and never with ours.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use super::{
    is_own, programs,
    tree::{Detached, locate},
};
use crate::{
    Access, Context, Error, Need, Result, Spec,
    confine::privilege::with_file_rights,
    launch::Ready,
    walk::{Walk, resolve_unplanted, walk},
};

/// How many entries of a granted folder are looked at for sockets.
const SOCKET_SCAN: usize = 256;

pub struct Grants {
    /// By real path, outer before inner.
    pub mounts: Vec<(PathBuf, Detached)>,
    /// The symlinks that lead to them.
    pub links: BTreeMap<PathBuf, PathBuf>,
    pub home: Option<Detached>,
    /// The real path, device and inode of each folder to hide.
    pub hidden: Vec<(PathBuf, (u64, u64))>,
    /// The real paths of the agent's settings.
    pub settings: Vec<PathBuf>,
    pub ready: Ready,
}

/// What has been found so far.
#[derive(Default)]
pub struct Found {
    paths: BTreeMap<PathBuf, (File, Access)>,
    links: BTreeMap<PathBuf, PathBuf>,
    forbidden: Vec<PathBuf>,
}

impl Grants {
    pub fn collect(spec: &Spec) -> Result<Self> {
        let hidden: Vec<_> = spec.hidden.iter().filter_map(|path| identify(path).ok()).collect();
        let forbidden = hidden.iter().map(|(path, _)| path.clone()).collect();
        let mut found = Found { forbidden, ..Found::default() };
        let mut ready = Ready::default();

        let home = with_file_rights(&spec.caller, || {
            found.add_grants(spec, &mut ready.notices)?;
            found.check_for_planted_links(spec)?;
            let open = |home: &PathBuf| {
                let real = walk(home)?.unplanted(&spec.plan.written)?.real;
                found.check(&real, Access::Write)?;
                io::Result::Ok((locate(&real)?, real))
            };
            spec.plan
                .home
                .as_ref()
                .map(|home| open(home).doing(format_args!("use {} as the home", home.display())))
                .transpose()
        })?;
        // Nobody asked for these by name, so they are limited to what the sandbox's user could run.
        ready.program_folders =
            with_file_rights(&spec.plan.user, || Ok(programs::add(spec, &mut found)))?;

        if let Some((located, real)) = &home {
            found.show_as_writable(real, located).doing("mount the home")?;
            ready.visible.push(real.clone());
            ready.writable.push(real.clone());
        }

        let mut mounts: Vec<(PathBuf, Detached)> = Vec::new();
        for (path, (located, access)) in found.paths {
            // As in Landlock, a narrower grant takes nothing away from a wider one.
            let covered = mounts
                .iter()
                .any(|(outer, mount)| path.starts_with(outer) && mount.access >= access);
            if !covered {
                let mount = Detached::of(&located, access);
                mounts.push((path.clone(), mount.doing(format_args!("mount {}", path.display()))?));
                ready.writable.extend((access == Access::Write).then(|| path.clone()));
                ready.visible.push(path);
            }
        }
        let home = home.map(|(home, _)| Detached::of(&home, Access::Write)).transpose();
        let home = home.doing("mount the home")?;
        let settings = spec.settings.iter().filter_map(|file| file.canonicalize().ok()).collect();
        Ok(Self { mounts, links: found.links, home, hidden, settings, ready })
    }
}

impl Found {
    fn add_grants(&mut self, spec: &Spec, notices: &mut Vec<String>) -> Result<()> {
        let mut missing = Vec::new();
        for grant in &spec.plan.grants {
            let (path, is_optional) = (grant.path.display(), grant.need <= Need::Optional);
            let real = match walk(&grant.path).map(|found| found.unplanted(&spec.plan.written)) {
                Ok(Err(_)) if is_optional => continue,
                Ok(Err(error)) => return Err(Error::new(format!("cannot grant {path}: {error}"))),
                Ok(Ok(found)) => self.note_links(found),
                Err(error) => Err(error),
            };
            match real.and_then(|real| self.add_real(real, grant.access)) {
                Ok(_) if grant.need == Need::Offered => {}
                Ok(real) => notices.extend(socket_in(&real).map(|socket| {
                    format!("the sandbox can connect to the host's socket {}", socket.display())
                })),
                Err(error)
                    if grant.need == Need::Required
                        || error.kind() == io::ErrorKind::InvalidInput =>
                {
                    return Err(Error::new(format!("cannot grant {path}: {error}")));
                }
                Err(_) if is_optional => {}
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    missing.push(path.to_string())
                }
                Err(error) => notices.push(format!("skipped {path}: {error}")),
            }
        }
        if !missing.is_empty() {
            notices.push(format!("skipped paths that do not exist: {}", missing.join(", ")));
        }
        Ok(())
    }

    /// An earlier run may have left a link where this one is told to look.
    fn check_for_planted_links(&self, spec: &Spec) -> Result<()> {
        let check = |path: &PathBuf| {
            // What the path itself leads to does not count, or every such link would excuse itself.
            let own = path.canonicalize().ok();
            let others = self.paths.iter().filter(|(real, (_, access))| {
                *access == Access::Write && Some(*real) != own.as_ref()
            });
            let home = spec
                .plan
                .home
                .iter()
                .filter(|home| *home != path)
                .filter_map(|home| home.canonicalize().ok());
            let writable: Vec<_> = others.map(|(real, _)| real.clone()).chain(home).collect();
            own.map_or(Ok(()), |_| resolve_unplanted(path, &writable).map(drop))
                .doing(format_args!("grant {}", path.display()))
        };
        spec.plan.grants.iter().map(|grant| &grant.path).chain(&spec.plan.home).try_for_each(check)
    }

    /// What the sandbox can write through its home must not look read-only by another path, or it
    /// would pass for something that only the host can change.
    fn show_as_writable(&mut self, home: &Path, located: &File) -> io::Result<()> {
        if self.covers(home) {
            self.paths.insert(home.to_owned(), (located.try_clone()?, Access::Write));
        }
        let beneath = self.paths.iter_mut().filter(|(path, _)| path.starts_with(home));
        beneath.for_each(|(_, (_, access))| *access = Access::Write);
        Ok(())
    }

    /// Grants what `path` leads to, and returns its real path.
    pub fn add(&mut self, path: &Path, access: Access) -> io::Result<PathBuf> {
        self.add_links(path).and_then(|real| self.add_real(real, access))
    }

    fn add_real(&mut self, real: PathBuf, access: Access) -> io::Result<PathBuf> {
        self.check(&real, access)?;
        // The host's root is shown folder by folder, so that the sandbox's own keep their place.
        if real.parent().is_none() {
            for entry in real.read_dir()?.flatten().filter(|entry| !is_own(&entry.path())) {
                let _ = self.add(&entry.path(), access);
            }
        } else if !is_wholly_own(&real) {
            let located = locate(&real)?;
            let access = self.paths.get(&real).map_or(access, |(_, known)| access.max(*known));
            self.paths.insert(real.clone(), (located, access));
        }
        Ok(real)
    }

    /// Notes the symlinks on the way to `path`, and returns its real path.
    pub fn add_links(&mut self, path: &Path) -> io::Result<PathBuf> {
        self.note_links(walk(path)?)
    }

    fn note_links(&mut self, found: Walk) -> io::Result<PathBuf> {
        if found.missing.is_some() {
            return Err(io::Error::from_raw_os_error(libc::ENOENT));
        }
        self.links.extend(found.steps.into_iter().filter_map(|step| Some((step.path, step.link?))));
        Ok(found.real)
    }

    pub fn covers(&self, real: &Path) -> bool {
        real.ancestors().any(|outer| self.paths.contains_key(outer))
    }

    fn check(&self, real: &Path, access: Access) -> io::Result<()> {
        let refusal = if self.forbidden.iter().any(|folder| real.starts_with(folder)) {
            "it holds the agent's own state"
        } else if real.parent().is_none() && access == Access::Write {
            "the root folder is never writable"
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, refusal))
    }
}

/// Whether nothing of the host may be mounted here. Beneath `/tmp`, say, something may be.
fn is_wholly_own(real: &Path) -> bool {
    let parent_is_own =
        real.parent().is_some_and(|parent| is_own(parent) && parent != Path::new("/dev"));
    real.starts_with("/proc") || real.starts_with("/dev/pts") || is_own(real) && !parent_is_own
}

fn identify(path: &Path) -> io::Result<(PathBuf, (u64, u64))> {
    let real = path.canonicalize()?;
    let metadata = real.metadata()?;
    Ok((real, (metadata.dev(), metadata.ino())))
}

/// A socket at `real` or directly in it. Searching deeper would make every launch slow.
fn socket_in(real: &Path) -> Option<PathBuf> {
    if real.metadata().ok()?.file_type().is_socket() {
        return Some(real.to_owned());
    }
    let mut entries = real.read_dir().ok()?.flatten().take(SOCKET_SCAN);
    let socket = entries.find(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()))?;
    (!is_wholly_own(real)).then(|| socket.path())
}
