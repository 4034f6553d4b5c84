//! Reads and writes the YAML and JSON files that people edit: policies, profiles and settings.
//!
//! Reading goes through a tree that remembers positions, so that any complaint, however late it
//! is raised, can name a line.

mod decode;
mod encoding;
mod foreign;
mod tree;

use std::fmt;
use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::text::Printable;

/// The largest file that is read.
pub const MAX_BYTES: usize = 4 << 20;

/// Reads a `T` from a file's bytes. `name` is how messages refer to the file.
pub fn read<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T, Error> {
    Document::parse(name, bytes)?.decode()
}

/// A file's bytes as text, whichever way an editor saved them.
pub fn text(name: &str, bytes: &[u8]) -> Result<String, Error> {
    encoding::to_text(bytes).map_err(|fault| fault.in_file(name))
}

/// Writes a value as YAML that [`read`] accepts.
///
/// A value that YAML cannot hold comes out as text that `read` refuses, with the cause in it.
pub fn write<T: Serialize>(value: &T) -> String {
    serde_yaml::to_string(value).unwrap_or_else(|cause| format!("!unwritable {cause}\n"))
}

/// A parsed file, for callers that go on to check it and need positions for their findings.
pub struct Document {
    name: String,
    root: Rc<tree::Node>,
    /// What to blame if it does not decode.
    pasted: Option<Error>,
}

impl Document {
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let text = text(name, bytes)?;
        let pasted = foreign::pasted(&text).map(|fault| fault.in_file(name));
        match tree::parse(&text) {
            Ok(root) => Ok(Self { name: name.to_owned(), root, pasted }),
            Err(fault) => Err(pasted.unwrap_or_else(|| fault.in_file(name))),
        }
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Error> {
        T::deserialize(&*self.root).map_err(|fault| {
            self.pasted.clone().unwrap_or_else(|| fault.or_at(self.root.at).in_file(&self.name))
        })
    }

    /// The same, but passes over unknown keys that only describe, and returns a notice for each.
    pub fn decode_described<T: DeserializeOwned>(&self) -> Result<(T, Vec<Error>), Error> {
        let mut keys = Vec::new();
        self.root.find_keys(&foreign::is_descriptive, &mut keys);
        keys.iter().for_each(|key| key.spare.set(tree::Spare::Allowed));
        let value = self.decode()?;
        // An alias leads to the same key more than once.
        keys.retain(|key| key.spare.replace(tree::Spare::No) == tree::Spare::Skipped);
        let notice = |key: &&tree::Node| {
            let name = key.text().unwrap_or_default();
            Fault::new(key.at, format!("`{name}` only describes, and is ignored"))
                .in_file(&self.name)
        };
        Ok((value, keys.iter().map(notice).collect()))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the file has this key at its top.
    pub fn has(&self, key: &str) -> bool {
        self.root.child(key).is_some()
    }

    /// Where the value at `path` (keys and list indices) stands, or else its nearest ancestor.
    pub fn position(&self, path: &[&str]) -> Position {
        let (mut node, mut at) = (&*self.root, self.root.at);
        for step in path {
            let Some(child) = node.child(step) else { break };
            (at, node) = child;
        }
        at
    }

    /// An error about the value at `path`.
    pub fn error(&self, path: &[&str], cause: impl fmt::Display) -> Error {
        Fault::new(self.position(path), cause).in_file(&self.name)
    }
}

/// A place in a file, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    const START: Self = Self { line: 1, column: 1 };

    /// The position just past `text`.
    pub(crate) fn after(text: &str) -> Self {
        let column = text.chars().rev().take_while(|&c| c != '\n').count() + 1;
        Self { line: text.matches('\n').count() + 1, column }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.line, self.column)
    }
}

/// What is wrong with a file, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}:{position}: {}", Printable(.cause))]
pub struct Error {
    pub file: String,
    pub position: Position,
    pub cause: String,
}

/// An error on its way out, which takes its position from the innermost node it passes.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
struct Fault {
    at: Option<Position>,
    cause: String,
}

impl Fault {
    fn new(at: Position, cause: impl fmt::Display) -> Self {
        Self { at: Some(at), cause: cause.to_string() }
    }

    fn or_at(mut self, at: Position) -> Self {
        self.at.get_or_insert(at);
        self
    }

    fn in_file(self, file: &str) -> Error {
        let position = self.at.unwrap_or(Position::START);
        Error { file: file.to_owned(), position, cause: self.cause }
    }
}
