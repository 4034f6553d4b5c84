//! What a program left behind, with checks that show all of it when they fail.

use std::fmt::{self, Display};
use std::process::ExitStatus;

use serde_json::Value;

#[derive(Clone, Debug)]
pub struct Output {
    command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    /// The standard output as it was written, for when it is not text.
    pub stdout_bytes: Vec<u8>,
}

impl Output {
    pub(crate) fn new(command: String, status: ExitStatus, stdout: Vec<u8>, stderr: &[u8]) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { command, status, stdout: text(&stdout), stderr: text(stderr), stdout_bytes: stdout }
    }

    #[track_caller]
    pub fn success(self) -> Self {
        self.exit_code(0)
    }

    #[track_caller]
    pub fn failure(self) -> Self {
        assert!(!self.status.success(), "expected a failure\n{self}");
        self
    }

    #[track_caller]
    pub fn exit_code(self, code: i32) -> Self {
        assert!(self.status.code() == Some(code), "expected exit status {code}\n{self}");
        self
    }

    #[track_caller]
    pub fn stdout_has(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "expected {text:?} on standard output\n{self}");
        self
    }

    #[track_caller]
    pub fn stderr_has(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "expected {text:?} on standard error\n{self}");
        self
    }

    /// Checks that neither stream holds `text`.
    #[track_caller]
    pub fn never_shows(self, text: &str) -> Self {
        let shown = self.stdout.contains(text) || self.stderr.contains(text);
        assert!(!shown, "expected no {text:?} in the output\n{self}");
        self
    }

    /// The standard output as one JSON value.
    #[track_caller]
    pub fn json(&self) -> Value {
        self.parsed(self.stdout.parse())
    }

    /// The standard output as a run of JSON values, such as one on each line.
    #[track_caller]
    pub fn json_lines(&self) -> Vec<Value> {
        self.parsed(serde_json::Deserializer::from_str(&self.stdout).into_iter().collect())
    }

    #[track_caller]
    fn parsed<T>(&self, result: serde_json::Result<T>) -> T {
        match result {
            Ok(value) => value,
            Err(error) => panic!("expected JSON on standard output: {error}\n{self}"),
        }
    }
}

impl Display for Output {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, status, stdout, stderr, .. } = self;
        write!(formatter, "$ {command}\n{status}\n--- stdout\n{stdout}\n--- stderr\n{stderr}")
    }
}
