//! The numbers by which the kernel knows the files of [`Folders`], and those that are open.

use std::{
    collections::HashMap,
    ffi::{OsStr, OsString},
    fs::{File, FileTimes},
    io,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use rustix::{
    fs::{FileType, OFlags, Stat, fstat},
    io::Errno,
};

use super::folders::{Folders, Opened, set_mode};
use crate::files::{Stamp, kind};

/// The filesystem's top, whose entries are the roots, by their positions.
pub const TOP: u64 = 1;

pub struct Nodes {
    pub folders: Folders,
    roots: Vec<PathBuf>,
    last: u64,
    nodes: HashMap<u64, Node>,
    by_path: HashMap<PathBuf, u64>,
    files: HashMap<u64, Handle>,
    pub listings: HashMap<u64, Vec<(OsString, FileType)>>,
}

/// A file that the host replaces gets a new node, so that its readers keep the old one.
struct Node {
    /// None once it has been removed or replaced.
    path: Option<PathBuf>,
    identity: (FileType, u64, u64),
    lookups: u64,
    open: Vec<Weak<File>>,
    /// Of what the kernel may have cached.
    cached: Option<Stamp>,
}

struct Handle {
    node: u64,
    opened: Opened,
    is_dirty: bool,
}

fn identity(stat: &Stat) -> (FileType, u64, u64) {
    match kind(stat) {
        FileType::Directory => (FileType::Directory, 0, 0),
        kind => (kind, stat.st_dev, stat.st_ino),
    }
}

impl Nodes {
    pub fn new(folders: Folders) -> Self {
        let (nodes, by_path, files, listings) = Default::default();
        Self { roots: folders.roots(), folders, last: TOP, nodes, by_path, files, listings }
    }

    fn next(&mut self) -> u64 {
        self.last += 1;
        self.last
    }

    pub fn path(&self, node: u64) -> io::Result<PathBuf> {
        // The kernel then looks the name up again.
        Ok(self.nodes.get(&node).and_then(|node| node.path.clone()).ok_or(Errno::STALE)?)
    }

    pub fn child(&self, parent: u64, name: &OsStr) -> io::Result<PathBuf> {
        if parent != TOP {
            return Ok(self.path(parent)?.join(name));
        }
        let root = name.to_str().and_then(|name| self.roots.get(name.parse::<usize>().ok()?));
        Ok(root.ok_or(Errno::NOENT)?.clone())
    }

    pub fn look_up(&mut self, path: &Path) -> io::Result<(u64, Stat)> {
        let stat = self.folders.stat(path)?;
        let known = self.by_path.get(path).and_then(|id| Some((*id, self.nodes.get_mut(id)?)));
        if let Some((id, node)) = known.filter(|(_, node)| node.identity == identity(&stat)) {
            node.lookups += 1;
            return Ok((id, stat));
        }
        self.disown(path);
        let (id, identity) = (self.next(), identity(&stat));
        let node = Node {
            path: Some(path.to_owned()),
            identity,
            lookups: 1,
            open: Vec::new(),
            cached: None,
        };
        self.nodes.insert(id, node);
        self.by_path.insert(path.to_owned(), id);
        Ok((id, stat))
    }

    /// Returns the node that had this path.
    pub fn disown(&mut self, path: &Path) -> Option<u64> {
        let id = self.by_path.remove(path)?;
        self.nodes.get_mut(&id)?.path = None;
        Some(id)
    }

    pub fn forget(&mut self, id: u64, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            self.nodes.remove(&id).and_then(|node| self.by_path.remove(&node.path?));
        }
    }

    fn open_file(&self, id: u64) -> Option<Arc<File>> {
        self.nodes.get(&id)?.open.iter().rev().find_map(Weak::upgrade)
    }

    pub fn stat(&mut self, id: u64) -> io::Result<Stat> {
        match self.open_file(id) {
            Some(file) => Ok(fstat(file)?),
            None if id == TOP => self.folders.host().stat("/".as_ref()),
            None => self.folders.stat(&self.path(id)?),
        }
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        self.folders.rename(from, to)?;
        self.disown(to);
        if let Some((id, node)) =
            self.disown(from).and_then(|id| Some((id, self.nodes.get_mut(&id)?)))
        {
            node.path = Some(to.to_owned());
            self.by_path.insert(to.to_owned(), id);
        }
        Ok(())
    }

    /// Returns the handle, and whether what the kernel has cached of the file still holds.
    pub fn open(&mut self, id: u64, flags: OFlags) -> io::Result<(u64, bool)> {
        let path = self.path(id)?;
        let opened = match flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
            true => self.folders.open_to_write(&path, flags)?,
            false => self.folders.open_to_read(&path)?,
        };
        let stat = fstat(&opened.file)?;
        let node = self.nodes.get_mut(&id).ok_or(Errno::STALE)?;
        if !opened.is_shadow && node.identity != identity(&stat) {
            return Err(Errno::STALE.into());
        }
        node.identity = identity(&stat);
        let is_cached = node.cached.replace(Stamp::of(&stat)) == Some(Stamp::of(&stat));
        Ok((self.hold(id, opened), is_cached))
    }

    pub fn hold(&mut self, node: u64, opened: Opened) -> u64 {
        if let Some(Node { open, .. }) = self.nodes.get_mut(&node) {
            open.retain(|file| {
                file.strong_count() > 0 && !std::ptr::eq(file.as_ptr(), &*opened.file)
            });
            open.push(Arc::downgrade(&opened.file));
        }
        let handle = self.next();
        self.files.insert(handle, Handle { node, opened, is_dirty: false });
        handle
    }

    pub fn file(&self, handle: u64) -> io::Result<&File> {
        Ok(&self.files.get(&handle).ok_or(Errno::BADF)?.opened.file)
    }

    pub fn file_to_write(&mut self, handle: u64) -> io::Result<&File> {
        let handle = self.files.get_mut(&handle).ok_or(Errno::BADF)?;
        handle.is_dirty = true;
        Ok(&handle.opened.file)
    }

    pub fn flush(&mut self, handle: u64) -> io::Result<()> {
        let Handle { node, opened, is_dirty } = self.files.get_mut(&handle).ok_or(Errno::BADF)?;
        let path = self.nodes.get(node).and_then(|node| node.path.as_ref());
        match path.filter(|_| std::mem::take(is_dirty) && opened.is_shadow) {
            Some(path) => self.folders.commit(path, opened.file.clone()),
            None => Ok(()),
        }
    }

    pub fn close(&mut self, handle: u64) {
        // What was written through a mapping comes after the last flush.
        let _ = self.flush(handle);
        self.files.remove(&handle);
    }

    pub fn list(&mut self, id: u64) -> io::Result<u64> {
        let dots = [".", ".."].map(|name| (name.into(), FileType::Directory));
        let path = self.path(id)?;
        let (listed, handle) = (self.folders.list(&path)?, self.next());
        self.listings.insert(handle, dots.into_iter().chain(listed).collect());
        Ok(handle)
    }

    pub fn change(
        &mut self,
        (id, handle): (u64, Option<u64>),
        mode: Option<u32>,
        size: Option<u64>,
        times: Option<FileTimes>,
    ) -> io::Result<Stat> {
        let is_link = kind(&self.stat(id)?) == FileType::Symlink;
        let file = match (handle.and_then(|handle| self.files.get(&handle)), size) {
            (Some(handle), Some(_)) => handle.opened.file.clone(),
            (_, Some(_)) => self.folders.open_to_write(&self.path(id)?, OFlags::empty())?.file,
            _ if is_link => return self.stat(id),
            _ => self.folders.open_to_touch(&self.path(id)?)?.file,
        };
        mode.map(|mode| set_mode(&file, mode)).transpose()?;
        size.map(|size| file.set_len(size)).transpose()?;
        times.map(|times| file.set_times(times)).transpose()?;
        Ok(fstat(file)?)
    }
}
