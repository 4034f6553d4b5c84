//! The process that guards a project for as long as its sandbox runs.
//!
//! It has the user's rights and a view in which nothing is covered. It is in the sandbox's namespaces,
//! so it outlives the agent, and the sandbox ends if it does.

mod covers;
mod filesystem;
mod folders;
mod nodes;
mod screen;
mod watch;

use std::{
    collections::BTreeSet,
    io::{self, Write},
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use keyfence_sandbox::{Access, Guard, Plan, init::guard::Tools};
use parking_lot::Mutex;
use rustix::fs::{FileType, Mode, OFlags};

use self::{covers::Covers, folders::Folders, watch::Watch};
use crate::{
    files::{Files, at},
    known::Known,
};

/// A FIFO in the sandbox. If it is there, it gets a line for each thing that was kept from the host.
pub const NOTES: &str = "/run/guard/notes";
const MOST_NOTES: usize = 100;

/// What both of the sentry's threads know.
struct Shared {
    guard: Guard,
    view: Files,
    /// The secrets that are covered now.
    hidden: Mutex<BTreeSet<PathBuf>>,
    noted: Mutex<BTreeSet<String>>,
}

impl Shared {
    /// Tells the user something, once.
    fn note(&self, note: String) {
        let (line, mut noted) = (format!("{}\n", note.replace('\n', " ")), self.noted.lock());
        if noted.len() < MOST_NOTES && noted.insert(note) {
            let fifo = self.view.open(NOTES.as_ref(), OFlags::WRONLY, 0);
            let _ = fifo.and_then(|mut fifo| fifo.write_all(line.as_bytes()));
        }
    }

    fn relative<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.guard.project).unwrap_or(path)
    }
}

/// Calls `ready` once all is in place, and returns only on failure.
pub fn stand_guard(guard: &Guard, plan: &Plan, tools: Tools, ready: &dyn Fn()) -> io::Result<()> {
    // Half a guard is none.
    std::panic::set_hook(Box::new(|_| std::process::exit(1)));
    rustix::process::umask(Mode::empty());
    let Tools { view, workshop, fuse, events, mounter } = tools;
    let shared = Arc::new(Shared {
        guard: guard.clone(),
        view: Files::new(view),
        hidden: Mutex::default(),
        noted: Mutex::default(),
    });
    let known = Known::load(&guard.patterns)?;
    let mut covers = Covers::new(&shared, &known, &plan.placeholders, workshop, &mounter)?;

    let mut reachable = |paths: &mut dyn Iterator<Item = &PathBuf>| {
        let reach =
            |path: &PathBuf| Ok(covers.can_reach(path).map_err(at(path))?.then(|| path.clone()));
        paths.map(reach).filter_map(Result::transpose).collect::<io::Result<Vec<_>>>()
    };
    let repositories = reachable(&mut guard.checkouts.iter().map(|each| &each.common))?;
    let mut vacant = reachable(&mut guard.vacant.iter())?;
    vacant.retain(|folder| shared.view.is(folder, FileType::Directory));
    let (frozen, secrets) =
        (reachable(&mut guard.frozen.iter())?, reachable(&mut guard.secrets.iter())?);

    if let Some((device, top)) = fuse {
        let folders = Folders::new(shared.clone(), repositories, vacant)?;
        let (roots, top, inside) = (folders.roots(), Files::new(top), Files::ours()?);
        filesystem::serve(folders, device)?;
        for (number, root) in roots.iter().enumerate() {
            let mount = || {
                let served = top.locate(number.to_string().as_ref())?;
                covers.pin_way_to(root)?;
                mounter.bind(served.as_fd(), inside.locate(root)?.as_fd(), Access::Write)
            };
            mount().map_err(at(root))?;
        }
    }
    frozen.iter().try_for_each(|path| covers.freeze(path).map_err(at(path)))?;
    secrets.iter().try_for_each(|path| covers.hide(path).map_err(at(path)))?;
    let watch = Watch::new(&shared, &known, covers, events)?;
    ready();
    watch.run()
}
