//! A folder that is filled to become a root filesystem.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub struct Tree {
    root: PathBuf,
    /// The ELF files so far, by their paths on the host.
    programs: BTreeSet<PathBuf>,
}

pub fn make_empty(folder: &Path) -> Result<()> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))
}

impl Tree {
    pub fn new(root: &Path) -> Result<Self> {
        make_empty(root)?;
        Ok(Self { root: root.into(), programs: BTreeSet::new() })
    }

    /// Copies a host's file or folder to the same path, with each link on the way to it.
    pub fn mirror(&mut self, path: &Path) -> Result<()> {
        let real = self.mirror_links(path).with_context(|| format!("cannot pack {path:?}"))?;
        if real.is_dir() {
            for entry in fs::read_dir(&real)? {
                let entry = entry?.path();
                // A link may dangle.
                if entry.exists() {
                    self.mirror(&entry)?;
                }
            }
        } else if !self.inside(&real).exists() {
            self.copy(&real, &real)?;
        }
        Ok(())
    }

    pub fn copy(&mut self, from: &Path, to: &Path) -> Result<()> {
        let copy = self.place_for(to)?;
        fs::copy(from, &copy).with_context(|| format!("cannot pack {from:?}"))?;
        // Python throws its bytecode away unless the sources keep their times.
        File::open(copy)?.set_modified(from.metadata()?.modified()?)?;
        let mut magic = [0; 4];
        if File::open(from)?.read_exact(&mut magic).is_ok() && magic == *b"\x7fELF" {
            self.programs.insert(from.into());
        }
        Ok(())
    }

    pub fn write(&self, path: &str, text: &str) -> Result<()> {
        let file = self.place_for(path.as_ref())?;
        fs::write(&file, text)?;
        let mode = if text.starts_with("#!") { 0o755 } else { 0o644 };
        Ok(fs::set_permissions(file, Permissions::from_mode(mode))?)
    }

    /// Adds the shared libraries of every program so far.
    pub fn add_libraries(&mut self) -> Result<()> {
        // ldd fails on a static program, and still lists the others.
        let mut ldd = Command::new("ldd");
        let output = ldd.args(&self.programs).env_remove("LD_LIBRARY_PATH").output()?;
        let listing = String::from_utf8(output.stdout)?;
        let needs = listing.lines().filter(|line| line.starts_with('\t'));
        let words = needs.flat_map(str::split_whitespace);
        let libraries: BTreeSet<_> = words.filter(|word| word.starts_with('/')).collect();
        ensure!(!libraries.is_empty(), "ldd listed no library");
        libraries.into_iter().try_for_each(|library| self.mirror(library.as_ref()))
    }

    /// Recreates the folders and links that `path` passes through, and returns where it leads.
    fn mirror_links(&self, path: &Path) -> Result<PathBuf> {
        let mut real = PathBuf::new();
        for component in path.components() {
            if component == Component::ParentDir {
                real.pop();
                continue;
            }
            let next = real.join(component);
            let kind = next.symlink_metadata()?.file_type();
            if kind.is_symlink() {
                let target = next.read_link()?;
                if !self.inside(&next).is_symlink() {
                    symlink(&target, self.inside(&next))?;
                }
                real = self.mirror_links(&real.join(target))?;
            } else {
                if kind.is_dir() {
                    fs::create_dir_all(self.inside(&next))?;
                }
                real = next;
            }
        }
        Ok(real)
    }

    fn place_for(&self, path: &Path) -> Result<PathBuf> {
        let place = self.inside(path);
        fs::create_dir_all(place.parent().unwrap_or(&self.root))?;
        Ok(place)
    }

    fn inside(&self, path: &Path) -> PathBuf {
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }
}
