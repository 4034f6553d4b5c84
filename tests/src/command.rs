//! Describes a program to run, in a clean environment and with a time limit.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::process;
use std::time::Duration;

use crate::wait::patience;
use crate::{Output, Running};

/// The system's programs only: a developer's own would differ from machine to machine.
pub const PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";

#[derive(Clone, Debug)]
#[must_use = "a command does nothing until it is run or spawned"]
pub struct Command {
    words: Vec<OsString>,
    environment: BTreeMap<OsString, OsString>,
    folder: PathBuf,
    user: Option<User>,
    input: Vec<u8>,
    timeout: Duration,
}

/// Someone to run as. They need no entry in `/etc/passwd`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

impl User {
    pub const NOBODY: Self = Self::new(65534);

    /// A user whose only group has the same number.
    pub const fn new(uid: u32) -> Self {
        Self { uid, gid: uid, groups: Vec::new() }
    }

    pub fn in_group(mut self, gid: u32) -> Self {
        self.groups.push(gid);
        self
    }

    /// The standard library cannot set supplementary groups, so `setpriv` does it all.
    fn prefix(&self) -> [OsString; 4] {
        let groups = self.groups.iter().chain([&self.gid]).map(u32::to_string);
        let groups = format!("--groups={}", Vec::from_iter(groups).join(","));
        let (uid, gid) = (format!("--reuid={}", self.uid), format!("--regid={}", self.gid));
        ["setpriv".into(), uid.into(), gid.into(), groups.into()]
    }
}

impl Command {
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            words: vec![program.as_ref().into()],
            environment: BTreeMap::from([("PATH".into(), PATH.into())]),
            folder: "/".into(),
            user: None,
            input: Vec::new(),
            timeout: patience(),
        }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.words.extend(arguments.into_iter().map(|argument| argument.as_ref().into()));
        self
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.environment.insert(name.as_ref().into(), value.as_ref().into());
        self
    }

    pub fn current_dir(self, folder: impl AsRef<Path>) -> Self {
        Self { folder: folder.as_ref().into(), ..self }
    }

    pub fn user(self, user: &User) -> Self {
        Self { user: Some(user.clone()), ..self }
    }

    /// What the program finds on its standard input.
    pub fn stdin(self, input: impl Into<Vec<u8>>) -> Self {
        Self { input: input.into(), ..self }
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Runs the program to its end, and fails the test if that takes too long.
    #[track_caller]
    pub fn run(self) -> Output {
        self.spawn().wait()
    }

    /// Starts the program, with its standard input left open.
    #[track_caller]
    pub fn spawn(self) -> Running {
        let running = Running::start(self.to_std(), self.to_string(), self.timeout);
        running.write(self.input);
        running
    }

    /// The same program, environment and user, for a test that sets up the streams itself.
    pub fn to_std(&self) -> process::Command {
        let mut words = self.user.iter().flat_map(User::prefix).chain(self.words.clone());
        let mut command = process::Command::new(words.next().unwrap());
        command.args(words).env_clear().envs(&self.environment).current_dir(&self.folder);
        command
    }
}

impl Display for Command {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.words.join(OsStr::new(" ")).display().fmt(formatter)
    }
}
