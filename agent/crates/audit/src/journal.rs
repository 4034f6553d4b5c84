//! The files of one log: `00000001.jsonl`, `00000002.jsonl` and so on, in one folder.
//!
//! A file is never renamed, and never written again once a later one exists. That is all a
//! reader needs to follow a log through rotation.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

#[derive(Debug)]
pub(crate) struct Journal {
    pub folder: PathBuf,
    /// Number and size of each file, oldest first.
    files: VecDeque<(u64, u64)>,
    next_number: u64,
    /// False for a last file left by an earlier agent, which may have died in mid-line.
    appendable: bool,
}

pub(crate) fn file_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:08}.jsonl"))
}

/// The numbers of the files in a log's folder, in order.
pub(crate) fn file_numbers(folder: &Path) -> io::Result<Vec<u64>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut numbers: Vec<u64> = entries
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.strip_suffix(".jsonl")?.parse().ok())
        .collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// The length of the whole lines at the start of `bytes`.
pub(crate) fn whole_lines(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1)
}

impl Journal {
    pub fn empty(folder: PathBuf) -> Self {
        Self { folder, files: VecDeque::new(), next_number: 1, appendable: false }
    }

    pub fn load(folder: PathBuf) -> io::Result<Self> {
        let mut journal = Self::empty(folder);
        for number in file_numbers(&journal.folder)? {
            let size = fs::metadata(file_path(&journal.folder, number))?.len();
            journal.files.push_back((number, size));
            journal.next_number = number + 1;
        }
        Ok(journal)
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|(_, size)| size).sum()
    }

    /// Writes `lines`, starting a new file wherever one would outgrow `file_bytes`. On an error,
    /// `lines` is left holding those that were not written.
    pub fn append(&mut self, lines: &mut &[u8], file_bytes: u64) -> io::Result<()> {
        while !lines.is_empty() {
            let (number, size) = match self.files.back() {
                Some(last) if self.appendable => *last,
                _ => (self.next_number, 0),
            };
            let room = usize::try_from(file_bytes.saturating_sub(size)).unwrap_or(usize::MAX);
            let part = match whole_lines(lines.get(..room).unwrap_or(lines)) {
                0 if size > 0 => {
                    self.appendable = false;
                    continue;
                }
                // A line longer than a file gets a file to itself.
                0 => lines.split_inclusive(|byte| *byte == b'\n').next().unwrap_or(lines),
                fitting => lines.split_at(fitting).0,
            };
            // Opened for each batch, so that idle sandboxes hold no descriptors.
            let file = (File::options().create(true).truncate(false).write(true).mode(0o600))
                .open(file_path(&self.folder, number))?;
            let (written, result) = write_lines(&file, size, part);
            self.files.pop_back_if(|(last, _)| *last == number);
            self.files.push_back((number, size + written as u64));
            (self.next_number, self.appendable) = (number + 1, true);
            *lines = lines.split_at(written).1;
            result?;
        }
        Ok(())
    }

    /// Deletes the oldest file, and says whether there was one.
    pub fn drop_oldest(&mut self) -> bool {
        let Some((number, _)) = self.files.pop_front() else { return false };
        let path = file_path(&self.folder, number);
        if let Err(error) = fs::remove_file(&path) {
            tracing::warn!(%error, "cannot remove {}", path.display());
        }
        true
    }
}

/// Writes at `offset`, and returns how much stayed: a full disk leaves no part of a line behind.
fn write_lines(file: &File, offset: u64, lines: &[u8]) -> (usize, io::Result<()>) {
    let Err(error) = file.write_all_at(lines, offset) else { return (lines.len(), Ok(())) };
    let reached = file.metadata().map_or(0, |metadata| metadata.len().saturating_sub(offset));
    let kept = lines.get(..reached as usize).map_or(0, whole_lines);
    (kept, file.set_len(offset + kept as u64).and(Err(error)))
}
