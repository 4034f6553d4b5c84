//! After a command has failed: the paths that it named, that the host has, and that were not granted.
//!
//! The output is the sandbox's, so it only ever leads to advice, and never to any about a secret.

use std::path::{Path, PathBuf};

use keyfence_api::Sandbox;
use keyfence_sandbox::{is_own, pattern::is_executable, walk::walk};

use super::{Launch, Part};
use crate::{
    host::{Sharing, is_project, person},
    render::shell_word,
};

const MISSING: [&str; 7] = [
    "no such file",
    "not found",
    "enoent",
    "not exist",
    "cannot find",
    "could not find",
    "can't open",
];
const UNWRITABLE: [&str; 2] = ["read-only file system", "erofs"];
const MAKING: [&str; 4] = ["cannot create", "cannot touch", "could not create", "mkdir"];
const NO_REPOSITORY: &str = "not a git repository";
const MOST_HINTS: usize = 3;

pub struct Hints<'a> {
    pub launch: &'a Launch,
    pub sandbox: &'a Sandbox,
    pub sharing: &'a Sharing,
}

impl Hints<'_> {
    /// `output` is the end of what the command printed.
    pub fn after(&self, output: &str) -> Vec<String> {
        let mut hints = Vec::new();
        for line in output.lines() {
            let lower = line.to_lowercase();
            let says = |phrases: &[&str]| phrases.iter().any(|phrase| lower.contains(phrase));
            let paths = || {
                words(line)
                    .filter(|word| word.contains('/'))
                    .map(|word| self.sandbox.workdir.join(word))
            };
            if says(&UNWRITABLE) || says(&MISSING) && says(&MAKING) {
                hints.extend(paths().filter_map(|path| self.to_write(&path)));
            } else if says(&MISSING) {
                hints.extend(paths().filter_map(|path| self.to_read(&path)));
                hints.extend(missing_command(line).and_then(|name| self.to_run(name)));
            } else if says(&[NO_REPOSITORY]) {
                hints.extend(self.to_use_git());
            } else if says(&["ptrace"]) && !self.launch.options.debuggers {
                hints.push("tracing other processes is off; add --debuggers".to_owned());
            }
        }
        let mut seen = Vec::new();
        hints.retain(|hint| {
            !seen.contains(hint) && {
                seen.push(hint.clone());
                true
            }
        });
        hints.truncate(MOST_HINTS);
        hints
    }

    /// Where a path leads on the host, if the sandbox has neither that nor one of its own.
    fn unseen(&self, path: &Path) -> Option<PathBuf> {
        let real = walk(path).ok().filter(|found| found.missing.is_none())?.real;
        let is_seen = self.sandbox.visible.iter().any(|granted| real.starts_with(granted));
        let is_its_own =
            is_own(&real) && real.parent().is_none_or(|parent| !parent.starts_with("/tmp"));
        (!is_seen && !is_its_own && !self.sharing.private.touches(&real)).then_some(real)
    }

    fn to_read(&self, path: &Path) -> Option<String> {
        let real = self.unseen(path)?;
        // A program seldom works without what was installed beside it.
        let prefix = real.parent().filter(|folder| folder.ends_with("bin")).and_then(Path::parent);
        let wanted = prefix.filter(|prefix| !self.sharing.private.touches(prefix)).unwrap_or(&real);
        let is_tool = is_executable(&real) && !self.launch.options.has(Part::Toolchains);
        let flag = if is_tool { "--with toolchains, or --read" } else { "--read" };
        Some(format!(
            "{} is on the host, but was not granted; add {flag} {}",
            real.display(),
            quoted(wanted)
        ))
    }

    fn to_run(&self, name: &str) -> Option<String> {
        let mut candidates = person::search_path().into_iter().map(|folder| folder.join(name));
        self.to_read(&candidates.find(|program| is_executable(program))?)
    }

    fn to_write(&self, path: &Path) -> Option<String> {
        let real = walk(path).ok()?.real;
        let existing = real.ancestors().take(2).find(|path| path.exists())?;
        let is_granted = self.sandbox.writable.iter().any(|granted| existing.starts_with(granted));
        let is_systems = existing.metadata().is_ok_and(|found| {
            std::os::unix::fs::MetadataExt::uid(&found) != self.sandbox.user.uid
        });
        (!is_granted
            && !is_systems
            && !self.sharing.private.touches(existing)
            && is_project(existing))
        .then(|| {
            format!(
                "the sandbox may not write {}; add --write {}",
                real.display(),
                quoted(existing)
            )
        })
    }

    fn to_use_git(&self) -> Option<String> {
        let repository = self.launch.place.repository.as_ref()?;
        let common = self.unseen(repository.common_folder().ok()?)?;
        Some(format!(
            "the repository is in {}, which was not granted; add --with repository",
            common.display()
        ))
    }
}

fn quoted(path: &Path) -> String {
    shell_word(&path.display().to_string())
}

/// The words of a message, without the punctuation around paths.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let is_break = |c: char| c.is_whitespace() || c.is_control() || "'\"`‘’“”():,;[]<>".contains(c);
    let quotations = line.split(['\'', '"', '‘', '’']).skip(1).step_by(2);
    quotations.chain(line.split(is_break).map(|word| word.trim_end_matches('.')))
}

/// As shells, `env` and we ourselves report one.
fn missing_command(line: &str) -> Option<&str> {
    let fields = Vec::from_iter(line.split(": "));
    let complaint = fields
        .iter()
        .position(|field| field.contains("not found") || field.starts_with("No such file"))?;
    words(fields.get(complaint.checked_sub(1)?)?)
        .filter(|word| !word.is_empty())
        .last()
        .filter(|name| !name.contains('/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_command_is_recognised_however_it_is_reported() {
        for line in [
            "bash: line 1: cargo: command not found",
            "sh: 1: cargo: not found",
            "/usr/bin/env: ‘cargo’: No such file or directory",
            "cannot run cargo: No such file or directory (os error 2)",
        ] {
            assert_eq!(missing_command(line), Some("cargo"), "{line}");
        }
        assert_eq!(missing_command("cat: /a/b: No such file or directory"), None);
    }
}
