//! One walk over a project finds both what to protect and what to record.
//!
//! An earlier sandbox may have written any of it, the ignore rules and the index included. So nothing
//! that a sandbox can write makes a file that was a secret stop being one.

mod entry;
mod place;
mod repository;
mod walk;

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use keyfence_sandbox::{Checkout, Guard};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub(crate) use self::repository::Tracked;
use self::{
    place::{Found, Inode},
    walk::{Listing, Walk},
};
use crate::{
    files::{Files, Stamp},
    git::rules::Rules,
    known::{Disguise, Known, exactly},
    snapshot::{Digest, Snapshot},
};

/// In how many folders, the shallowest first, a secret is noticed that the host writes during a run.
const MOST_WATCHED: usize = 1024;

/// A project, as its user has it.
#[derive(Clone, Default)]
pub struct Project {
    /// A real path.
    pub top: PathBuf,
    /// Its own checkout, if there is one whose folders we believe in.
    pub checkout: Option<Checkout>,
    /// More patterns for secrets.
    pub patterns: Vec<String>,
    /// The user's global ignore rules, and their global `core.hooksPath`.
    pub excludes: Vec<u8>,
    pub hooks: Option<PathBuf>,
    /// Whether no sandbox has ever been able to write its index.
    pub is_untouched: bool,
    /// Whether some of the user's patterns may be missing, so that all that was a secret stays one.
    pub lacks_patterns: bool,
}

/// What the last launch made of the files that look like secrets.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Precedent {
    public: BTreeSet<OsString>,
    secret: BTreeSet<OsString>,
}

/// What a walk goes by.
pub(crate) enum Occasion<'a> {
    Launch(Option<&'a Precedent>),
    /// It covers what an earlier snapshot did, by that one's ignore rules, so that the two can be compared.
    Since(&'a Snapshot, &'a (dyn Fn(Digest) -> Option<Vec<u8>> + Sync)),
}

pub(crate) struct Survey {
    pub guard: Guard,
    /// With no contents yet.
    pub snapshot: Snapshot,
}

/// What is loaded once, for all the walks of a command.
pub(crate) struct Surveyor {
    pub project: Project,
    pub files: Files,
    pub known: Known,
    pub rules: Rules,
    listings: Mutex<HashMap<Inode, (Stamp, Listing)>>,
    /// By their git folders.
    indexes: Mutex<HashMap<PathBuf, (Stamp, Arc<Tracked>)>>,
}

impl Surveyor {
    pub fn new(project: Project) -> io::Result<Self> {
        let (files, known) = (Files::ours()?, Known::load(&project.patterns)?);
        let (listings, indexes) = Default::default();
        Ok(Self { project, files, known, rules: Rules::load()?, listings, indexes })
    }

    pub fn relative<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.project.top).unwrap_or(path)
    }

    pub fn survey(&self, occasion: &Occasion) -> io::Result<Survey> {
        let mut autorun = match occasion {
            Occasion::Since(earlier, _) => earlier.autorun.clone(),
            Occasion::Launch(_) => BTreeSet::new(),
        };
        let mut frozen = Vec::new();
        if let (Occasion::Launch(_), Some(checkout)) = (occasion, &self.project.checkout) {
            self.follow_settings(checkout, &mut autorun, &mut frozen);
        }
        let mut found = Walk::new(self, occasion, &autorun, &HashSet::new()).run()?;

        if let Occasion::Launch(_) = occasion {
            let own = self.project.checkout.as_ref();
            let before = autorun.len();
            for checkout in found.checkouts.iter().filter(|checkout| Some(*checkout) != own) {
                self.follow_settings(checkout, &mut autorun, &mut frozen);
            }
            autorun.extend(found.autorun_links.iter().flat_map(|link| self.patterns_for(link)));
            // What links lead to may have been passed already.
            if autorun.len() > before || !found.aliased.is_empty() {
                found = Walk::new(self, occasion, &autorun, &found.aliased).run()?;
            }
        }
        self.conclude(occasion, found, autorun, frozen)
    }

    fn conclude(
        &self,
        occasion: &Occasion,
        mut found: Found,
        autorun: BTreeSet<Vec<u8>>,
        frozen: Vec<PathBuf>,
    ) -> io::Result<Survey> {
        let mut checkouts = BTreeSet::from_iter(found.checkouts.iter().map(|each| {
            [&each.top, &each.own, &each.common].map(|path| path.as_os_str().to_owned())
        }));
        // The sandbox may have removed what led to them.
        if let Occasion::Since(earlier, _) = occasion {
            checkouts.extend(earlier.checkouts.iter().cloned());
        }
        let mut snapshot = Snapshot { checkouts, autorun, ..std::mem::take(&mut found.snapshot) };
        self.record_git_folders(&mut snapshot)?;

        // The user may have hidden these by name, and then nothing of them may show.
        let whole =
            snapshot.secrets.iter().map(|path| self.relative(path.as_ref())).filter(|path| {
                self.project.lacks_patterns && self.known.disguise(path) == Disguise::Mcp
            });
        let whole = whole.filter_map(|path| String::from_utf8(exactly(path)).ok());

        let guard = Guard {
            project: self.project.top.clone(),
            secrets: snapshot.secrets.iter().map(PathBuf::from).collect(),
            patterns: self.project.patterns.iter().cloned().chain(whole).collect(),
            public: found.public,
            watched: found
                .watched
                .into_iter()
                .filter(|path| path.to_str().is_some())
                .take(MOST_WATCHED)
                .collect(),
            checkouts: found.checkouts,
            vacant: found.vacant,
            frozen: [found.frozen, frozen].concat(),
        };
        Ok(Survey { guard, snapshot })
    }

    /// Patterns for a path, for what it leads to, and for all beneath them, where that is in the project.
    /// Also for each folder on the way, which could be swapped for a link.
    fn patterns_for(&self, path: &Path) -> Vec<Vec<u8>> {
        let walked = keyfence_sandbox::walk::walk(path).into_iter().flat_map(|found| {
            let links = found.steps.into_iter().filter(|step| step.link.is_some());
            links.map(|step| step.path).chain([found.real])
        });
        let mut patterns = Vec::new();
        for path in walked {
            let Ok(relative) = path.strip_prefix(&self.project.top) else { continue };
            if relative != Path::new("") && !relative.starts_with(".git") {
                patterns.push([&exactly(relative), &b"/**"[..]].concat());
                patterns
                    .extend(relative.ancestors().filter(|it| *it != Path::new("")).map(exactly));
            }
        }
        patterns
    }
}

impl Survey {
    pub fn precedent(&self) -> Precedent {
        let public = self.guard.public.iter().map(|path| path.as_os_str().to_owned());
        Precedent { public: public.collect(), secret: self.snapshot.secrets.clone() }
    }
}
