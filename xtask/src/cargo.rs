//! Builds the workspace, always whole and in one profile.
//!
//! Selecting a package would change the features of shared dependencies, and a second build of
//! BoringSSL and Cedar costs minutes.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::shell::{Run, announce, command};

/// The name of the test binary that needs root.
pub const END_TO_END: &str = "e2e";

#[derive(Default)]
pub struct Workspace {
    /// The eBPF object to embed in place of the committed one.
    pub bpf_object: Option<PathBuf>,
}

/// The executables of a build.
pub struct Built(Vec<Executable>);

struct Executable {
    name: String,
    is_test: bool,
    path: PathBuf,
    package: PathBuf,
}

impl Workspace {
    pub fn cargo(&self, verb: &str) -> Command {
        let mut cargo = command(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo.args([verb, "--workspace"]);
        cargo.envs(self.bpf_object.iter().map(|object| ("KEYFENCE_BPF_OBJECT", object)));
        cargo
    }

    /// Builds these programs, and none of the tests.
    pub fn build_programs(&self, names: &[&str]) -> Result<Built> {
        // Asking for an example turns on the features that dev-dependencies want, so this shares its
        // work with the builds below.
        let programs = names.iter().flat_map(|name| ["--bin", name]);
        self.build(&Vec::from_iter(programs.chain(["--example", "enter"])))
    }

    pub fn build_end_to_end(&self) -> Result<Built> {
        self.build(&["--bin", "keyfence", "--test", END_TO_END])
    }

    pub fn build_tests(&self) -> Result<Built> {
        self.build(&["--tests"])
    }

    /// `$KEYFENCE_BIN`, or else a release build of `keyfence`.
    pub fn release_binary(&self) -> Result<PathBuf> {
        if let Some(given) = env::var_os("KEYFENCE_BIN") {
            return Ok(std::path::absolute(given)?);
        }
        self.build(&["--release", "--bin", "keyfence"])?.program("keyfence")
    }

    pub fn build(&self, targets: &[&str]) -> Result<Built> {
        announce("Building");
        let mut cargo = self.cargo("build");
        let messages =
            cargo.args(targets).arg("--message-format=json-render-diagnostics").read()?;
        Ok(Built::from_messages(&messages))
    }
}

impl Built {
    /// From what `cargo build` prints as JSON.
    pub fn from_messages(messages: &str) -> Self {
        Self(messages.lines().filter_map(Executable::from_message).collect())
    }

    pub fn program(&self, name: &str) -> Result<PathBuf> {
        self.find(name, false)
    }

    pub fn test(&self, name: &str) -> Result<PathBuf> {
        self.find(name, true)
    }

    /// Each test binary that needs no root, by name, ready to run as cargo would run it.
    ///
    /// `cargo test` can leave one out only by naming the rest by kind, and it then also builds a
    /// harness for each program that has `test = false`.
    pub fn unit_tests(&self) -> impl Iterator<Item = (&str, Command)> {
        self.0.iter().filter(|built| built.is_test && built.name != END_TO_END).map(|built| {
            let mut test = command(&built.path);
            test.current_dir(&built.package).env("CARGO_MANIFEST_DIR", &built.package);
            (built.name.as_str(), test)
        })
    }

    fn find(&self, name: &str, is_test: bool) -> Result<PathBuf> {
        let found = self.0.iter().find(|built| built.name == name && built.is_test == is_test);
        Ok(found.with_context(|| format!("cargo did not build `{name}`"))?.path.clone())
    }
}

impl Executable {
    fn from_message(line: &str) -> Option<Self> {
        let message: Value = line.parse().ok()?;
        Some(Self {
            name: message.pointer("/target/name")?.as_str()?.into(),
            package: Path::new(message.get("manifest_path")?.as_str()?).parent()?.into(),
            is_test: message.pointer("/profile/test")?.as_bool()?,
            path: message.get("executable")?.as_str()?.into(),
        })
    }
}
