//! Collects what a sandbox gets without its user naming it, and keeps their secrets out of that.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    fs::DirEntry,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Result;
use keyfence_sandbox::{
    pattern::is_executable,
    protocol::{Content, Furnishing},
    walk::Walk,
};

use super::{Exposed, Private, data::small_file, person};

/// What is added to the options that were given.
#[derive(Default)]
pub struct Additions {
    pub write: Vec<PathBuf>,
    pub read: Vec<PathBuf>,
    pub omitted: BTreeSet<PathBuf>,
    /// Paths of the host's that lead to a place in the sandbox's home instead.
    pub redirected: Vec<(PathBuf, PathBuf)>,
    /// The folders of the user's own commands.
    pub commands: Vec<PathBuf>,
    pub environment: Vec<(String, String)>,
    /// More folders for the end of `PATH`.
    pub search_path: Vec<PathBuf>,
    pub files: Vec<Furnishing>,
    /// More for its policy.
    pub entries: keyfence_policy::Entries,
    /// What goes before the user's arguments, by the command's name.
    pub arguments: BTreeMap<String, Vec<String>>,
    pub notices: Vec<String>,
}

impl Additions {
    pub fn set(&mut self, name: &str, value: impl AsRef<Path>) {
        self.environment.push((name.to_owned(), value.as_ref().display().to_string()));
    }

    pub fn completed(&self, command: &[OsString]) -> Vec<OsString> {
        let Some((program, rest)) = command.split_first() else { return Vec::new() };
        let ours = self.arguments.iter().filter(|(name, _)| Path::new(program).ends_with(name));
        let ours = ours.flat_map(|(_, arguments)| arguments).map(OsString::from);
        [program.clone()].into_iter().chain(ours).chain(rest.iter().cloned()).collect()
    }

    pub fn furnish(&mut self, path: impl Into<PathBuf>, content: Content) {
        self.files.push(Furnishing { path: path.into(), content });
    }
}

pub struct Sharing {
    pub added: Additions,
    pub home: PathBuf,
    pub workspace: PathBuf,
    pub exposed: Exposed,
    pub private: Private,
    /// The real paths that the sandbox will see.
    covered: Vec<PathBuf>,
}

impl Sharing {
    /// `logins` are further files to keep out.
    pub fn new(workspace: &Path, exposed: Exposed, logins: &[PathBuf]) -> Result<Self> {
        let system = ["/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc"].map(PathBuf::from);
        Ok(Self {
            added: Additions::default(),
            workspace: workspace.to_owned(),
            private: Private::load()?.resolved(logins),
            covered: system.into_iter().chain([workspace.to_owned()]).collect(),
            home: person::own_home(),
            exposed,
        })
    }

    pub fn covers(&self, real: &Path) -> bool {
        self.covered.iter().any(|outer| real.starts_with(outer))
    }

    /// Resolves a path that exists and may be shown.
    pub fn look_up(&self, path: &Path) -> Option<Walk> {
        let found = self.exposed.walk(path).ok().filter(|found| found.missing.is_none())?;
        let metadata = found.real.metadata().ok()?;
        // A socket is a way out, and a sticky folder is full of them.
        let is_plain = metadata.is_file() || metadata.is_dir() && metadata.mode() & 0o1000 == 0;
        let is_kernels = ["/proc", "/sys", "/dev"].iter().any(|own| found.real.starts_with(own));
        (is_plain && !is_kernels && !self.private.touches(&found.real)).then_some(found)
    }

    /// Grants a path read-only, with the links that lead to it, and returns where it really is.
    pub fn read(&mut self, path: &Path) -> Option<PathBuf> {
        let Walk { steps, real, .. } = self.look_up(path).filter(|_| path.to_str().is_some())?;
        let links = steps.into_iter().filter(|step| step.link.is_some()).map(|step| step.path);
        let unseen = Vec::from_iter(links.chain([real.clone()]).filter(|path| !self.covers(path)));
        if !unseen.is_empty() {
            self.covered.extend(unseen);
            self.added.read.push(path.components().collect());
        }
        Some(real)
    }

    /// Leaves an entry out of its granted folder if its name says that it is private.
    pub fn screen(&mut self, entry: &DirEntry) -> bool {
        let is_private = self.private.has_name(&entry.file_name()) && !is_executable(&entry.path());
        // What a link leads to is never granted, and may be something else that is.
        if is_private && !entry.path().is_symlink() {
            self.added.omitted.insert(entry.path());
        }
        is_private
    }

    /// The content of a small file that may be shown.
    pub fn content(&self, path: &Path) -> Option<Vec<u8>> {
        small_file(&self.look_up(path)?.real)
    }
}
