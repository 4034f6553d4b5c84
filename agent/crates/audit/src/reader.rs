//! Reads a log from its oldest kept line, and then, if asked, as it grows.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::journal::{file_numbers, file_path, whole_lines};
use crate::ocsf::{self, Encoder};
use crate::store::Location;

const READ_SIZE: usize = 256 << 10;

/// Which events to read.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    /// Wait for new events until the log ends.
    pub follow: bool,
    pub since: Option<Timestamp>,
    /// Only what was denied, what audit mode let pass, and notes of loss, which may hide either.
    pub denied: bool,
}

/// A stream of OCSF JSON lines.
#[derive(Debug)]
pub struct Reader {
    cursor: Cursor,
    writes: Option<watch::Receiver<()>>,
}

#[derive(Clone, Debug)]
struct Cursor {
    folder: PathBuf,
    query: Query,
    encoder: Arc<Encoder>,
    /// The number and handle of the current file, which stays readable if it is rotated away.
    file: Option<(u64, Arc<File>)>,
    offset: u64,
}

impl Reader {
    pub(crate) fn new(location: Location, query: Query) -> Self {
        let encoder = Arc::new(Encoder::new(location.sandbox.as_ref()));
        Self {
            cursor: Cursor { folder: location.folder, query, encoder, file: None, offset: 0 },
            writes: location.writes.filter(|_| query.follow),
        }
    }

    /// One or more whole lines, each with its newline, or `None` at the end. Cancel safe.
    pub async fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            let mut cursor = self.cursor.clone();
            let reading = tokio::task::spawn_blocking(|| cursor.read().map(|read| (cursor, read)));
            let (cursor, lines) = reading.await??;
            self.cursor = cursor;
            match (lines, &mut self.writes) {
                (Some(lines), _) if lines.is_empty() => {}
                (Some(lines), _) => return Ok(Some(lines)),
                (None, None) => return Ok(None),
                (None, Some(writes)) => {
                    if writes.changed().await.is_err() {
                        self.writes = None;
                    }
                }
            }
        }
    }
}

impl Cursor {
    /// Moves on by a step and returns the lines that match, or `None` if there is nothing new.
    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        // Looked for first: if a later file exists now, then the current one is complete.
        let current = self.file.as_ref().map(|(number, _)| *number);
        let later = file_numbers(&self.folder)?.into_iter().find(|number| Some(*number) > current);
        if let Some((_, file)) = &self.file {
            let lines = read_lines(file, self.offset)?;
            if !lines.is_empty() {
                self.offset += lines.len() as u64;
                return Ok(Some(self.query.select(lines)));
            }
        }
        let Some(later) = later else { return Ok(None) };
        let mut lines = Vec::new();
        match File::open(file_path(&self.folder, later)) {
            Ok(file) => (self.file, self.offset) = (Some((later, Arc::new(file))), 0),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(lines)),
            Err(error) => return Err(error),
        }
        if current.is_some_and(|current| later > current + 1) {
            self.encoder.gap(Timestamp::now(), &mut lines);
        }
        Ok(Some(lines))
    }
}

/// The whole lines at `offset`. A line that is still being written, or was torn, is left out.
fn read_lines(file: &File, offset: u64) -> io::Result<Vec<u8>> {
    let mut size = READ_SIZE;
    loop {
        let mut bytes = vec![0; size];
        let read = file.read_at(&mut bytes, offset)?;
        bytes.truncate(whole_lines(bytes.split_at(read).0));
        if !bytes.is_empty() || read < size {
            return Ok(bytes);
        }
        size *= 2;
    }
}

impl Query {
    fn select(&self, lines: Vec<u8>) -> Vec<u8> {
        if self.since.is_none() && !self.denied {
            return lines;
        }
        let lines = lines.split_inclusive(|byte| *byte == b'\n');
        lines.filter(|line| self.matches(line)).collect::<Vec<_>>().concat()
    }

    fn matches(&self, line: &[u8]) -> bool {
        #[derive(Deserialize)]
        struct Head {
            time: i64,
            class_uid: u32,
            action_id: Option<u8>,
        }
        let Ok(head) = serde_json::from_slice::<Head>(line) else { return false };
        let refusal = matches!(head.action_id, Some(ocsf::DENIED | ocsf::OBSERVED));
        self.since.is_none_or(|since| head.time >= since.as_millisecond())
            && (!self.denied || refusal || head.class_uid == ocsf::APPLICATION_ERROR)
    }
}
