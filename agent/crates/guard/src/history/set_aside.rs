//! The files that wait for the user to accept them.

use std::{io, path::Path};

use super::{FileChange, History, Version, ledger::SetAside, store::Store};
use crate::{files::at, snapshot::Digest};

impl History {
    /// Each against what is in its place now. Of several for one path, the oldest comes first.
    pub fn set_aside(&self) -> io::Result<Vec<FileChange>> {
        if !self.folder.exists() {
            return Ok(Vec::new());
        }
        let (store, ledger) = self.open()?;
        let describe = |SetAside { path, item, .. }: &SetAside| {
            let now = self.in_place(&store, path.as_ref())?;
            let old =
                now.map(|(digest, size)| Version { mode: item.mode, size, content: Some(digest) });
            Ok(FileChange {
                path: self.surveyor.relative(path.as_ref()).to_owned(),
                old,
                new: Some(item.into()),
            })
        };
        ledger.set_aside.iter().map(describe).collect()
    }

    /// Stores what is at a path, and returns its digest and size. None if nothing is.
    fn in_place(&self, store: &Store, path: &Path) -> io::Result<Option<(Digest, u64)>> {
        let files = &self.surveyor.files;
        let Ok(stat) = files.stat(path) else { return Ok(None) };
        let content = self.surveyor.small(path).or_else(|| files.read_link(path).ok());
        Ok(Some((store.put(&content.unwrap_or_default())?.0, stat.st_size as u64)))
    }

    /// Puts files that were set aside into the project, or forgets them. Each must be as it was shown,
    /// or none is touched.
    pub fn settle(&self, shown: &[FileChange], is_accepted: bool) -> io::Result<()> {
        let (store, mut ledger) = self.open()?;
        let mut accepted = Vec::new();
        for (position, FileChange { path, new, .. }) in shown.iter().enumerate() {
            let fail =
                |why: &str| at(path)(io::Error::other(format!("{why}. Nothing was changed")));
            let is_it = |each: &mut SetAside| {
                self.surveyor.relative(each.path.as_ref()) == path
                    && each.item.content == new.and_then(|new| new.content)
            };
            let found = ledger
                .set_aside
                .extract_if(.., is_it)
                .next()
                .ok_or_else(|| fail("it is no longer set aside"))?;
            let is_newest = !shown.iter().skip(position + 1).any(|later| later.path == *path);
            if is_accepted && is_newest {
                let now = self.in_place(&store, found.path.as_ref())?.map(|(digest, _)| digest);
                if ![None, found.left, found.item.content].contains(&now) {
                    return Err(fail(
                        "you have changed it since; move yours away first, or give `--discard` this one path",
                    ));
                }
                accepted.push((path, found));
            }
        }
        // After a failure all stay on the list, where one that is in place can be accepted again.
        for (path, found) in accepted {
            self.restorer(&store).write(found.path.as_ref(), &found.item).map_err(at(path))?;
        }
        store.set_ledger(&ledger)
    }
}
