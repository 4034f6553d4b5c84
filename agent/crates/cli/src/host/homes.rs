//! The homes that are kept for a user's projects. We make and remove them, and never read what is in one.

use std::{
    ffi::OsString,
    fs::{self, DirBuilder, Permissions},
    io,
    os::unix::{
        ffi::OsStringExt,
        fs::{DirBuilderExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use super::{data::small_file, person};

const FOLDER: &str = ".local/state/keyfence/homes";
/// Beside the home, out of the sandbox's reach: the path of its project.
const LABEL: &str = "project";

pub struct KeptHome {
    pub project: PathBuf,
    folder: PathBuf,
}

impl KeptHome {
    /// `user` is the sandbox's.
    pub fn of(project: &Path, user: u32) -> Self {
        let name = unique_name(project, &user.to_be_bytes());
        Self { project: project.to_owned(), folder: person::own_home().join(FOLDER).join(name) }
    }

    pub fn all() -> Vec<Self> {
        let read = |folder: PathBuf| {
            Some(Self {
                project: OsString::from_vec(small_file(&folder.join(LABEL))?).into(),
                folder,
            })
        };
        let entries = person::own_home().join(FOLDER).read_dir().into_iter().flatten().flatten();
        let mut all = Vec::from_iter(entries.filter_map(|entry| read(entry.path())));
        all.sort_by(|a, b| a.project.cmp(&b.project));
        all
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join("home")
    }

    pub fn exists(&self) -> bool {
        self.path().exists()
    }

    /// Makes the folder that the home goes into.
    pub fn prepare(&self) -> Result<()> {
        let attempt = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
            match fs::File::create_new(self.folder.join(LABEL)) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
                made => {
                    io::Write::write_all(&mut made?, self.project.as_os_str().as_encoded_bytes())
                }
            }
        };
        attempt().with_context(|| format!("cannot keep a home in {}", self.folder.display()))
    }

    /// The bytes that it takes on disk.
    pub fn size(&self) -> u64 {
        let mut bytes = 0;
        self.visit(|_, metadata| bytes += metadata.blocks() * 512);
        bytes
    }

    /// Only while no sandbox uses it.
    pub fn remove(&self) -> Result<()> {
        // Go, for one, makes its caches read-only.
        self.visit(|path, metadata| {
            if metadata.is_dir() {
                let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
            }
        });
        let emptied = if self.exists() { fs::remove_dir_all(self.path()) } else { Ok(()) };
        let removed = emptied.and_then(|()| fs::remove_dir_all(&self.folder));
        removed.with_context(|| format!("cannot remove {}", self.folder.display()))
    }

    /// Shows each folder before its entries, and follows no link.
    fn visit(&self, mut each: impl FnMut(&Path, &fs::Metadata)) {
        let mut pending = vec![self.path()];
        while let Some(path) = pending.pop() {
            let Ok(metadata) = path.symlink_metadata() else { continue };
            each(&path, &metadata);
            if metadata.is_dir() {
                pending.extend(
                    path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()),
                );
            }
        }
    }
}

/// The name of a folder that is kept for this project, and for `more`.
pub fn unique_name(project: &Path, more: &[u8]) -> String {
    let key = [project.as_os_str().as_encoded_bytes(), more].concat();
    let [a, b, c, d, e, f, g, h, ..] = boring::sha::sha256(&key);
    format!("{}-{:016x}", short_name(project), u64::from_be_bytes([a, b, c, d, e, f, g, h]))
}

/// A project's name, made fit for a folder or a sandbox.
pub fn short_name(project: &Path) -> String {
    let name = project.file_name().unwrap_or_default().to_string_lossy();
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name: String = Vec::from_iter(words).join("-").chars().take(40).collect();
    if name.is_empty() { "project".to_owned() } else { name }
}
