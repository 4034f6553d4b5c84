//! Shows that the tests notice a missing mechanism: takes each out of a copy of the sources, and
//! requires that its tests then fail.
//!
//! The copy has a target folder of its own, so a weakened binary is never where a real one is.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use crate::cargo::{Built, END_TO_END, Workspace};
use crate::setup;
use crate::shell::{self, announce, as_root, root, target_folder};

const LIST: &str = "tests/removals.yaml";

/// A weakened product may let a probe through, or leave a process behind. In namespaces of its own
/// the one has nowhere to go, and the other ends with the test.
const APART: [&str; 5] = ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"];
/// The shell stays, as the first process, to reap orphans.
const FIRST_PROCESS: &str = r#"ip link set lo up && "$@"; exit"#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Removal {
    name: String,
    guarantee: String,
    edits: Vec<Edit>,
    /// Each of them must fail.
    tests: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Edit {
    file: String,
    text: String,
    replacement: String,
}

/// The content of files, by their path in the repository.
type Sources = BTreeMap<PathBuf, Vec<u8>>;

/// How a test ended, with the gist of any failure.
#[derive(Debug, PartialEq)]
enum Outcome {
    Passed,
    Failed(String),
    /// It did not get as far as its checks, which shows nothing either way.
    Broken(String),
}

pub fn run(names: &[&str]) -> Result<()> {
    let removals = select(names)?;
    setup::everything()?;
    let copy = Replica::take()?;

    let built = copy.build(&Sources::new())?;
    announce("Running the tests with nothing removed");
    let mut tests = Vec::from_iter(removals.iter().flat_map(|removal| &removal.tests));
    tests.sort();
    tests.dedup();
    for test in tests {
        if let Outcome::Failed(why) | Outcome::Broken(why) = copy.test(&built, "intact", test)? {
            bail!("{test} does not pass with nothing removed: {why}");
        }
    }

    announce("Removing each mechanism");
    let mut missed = Vec::new();
    for removal in &removals {
        if !copy.is_caught(removal)? {
            missed.push(removal.name.as_str());
        }
    }
    let logs = copy.folder.join("logs");
    ensure!(missed.is_empty(), "not caught: {}; see {}", missed.join(", "), logs.display());
    println!("Caught {0} of {0}.", removals.len());
    Ok(())
}

/// The removals with these names, or all of them.
fn select(names: &[&str]) -> Result<Vec<Removal>> {
    let mut removals: Vec<Removal> = serde_yaml::from_slice(&fs::read(root().join(LIST))?)
        .with_context(|| format!("cannot read {LIST}"))?;
    for name in names {
        ensure!(removals.iter().any(|removal| removal.name == *name), "{LIST} has no `{name}`");
    }
    removals.retain(|removal| names.is_empty() || names.contains(&removal.name.as_str()));
    Ok(removals)
}

fn read_sources() -> Result<Sources> {
    let read = |file: String| Ok((PathBuf::from(&file), fs::read(root().join(file))?));
    shell::files(&[])?.into_iter().map(read).collect()
}

impl Removal {
    /// The files that it changes, as they are afterwards.
    fn apply(&self, sources: &Sources) -> Result<Sources> {
        let mut changed = Sources::new();
        for Edit { file, text, replacement } in &self.edits {
            let content = changed.get(Path::new(file)).or(sources.get(Path::new(file)));
            let content = str::from_utf8(content.with_context(|| format!("{file} is missing"))?)?;
            let count = content.matches(text).count();
            ensure!(count == 1, "{file} has {text:?} {count} times, rather than once");
            changed.insert(file.into(), content.replace(text, replacement).into());
        }
        Ok(changed)
    }
}

/// The copy, which holds the sources as they were when the task started.
struct Replica {
    folder: PathBuf,
    sources: Sources,
    _lock: File,
}

impl Replica {
    fn take() -> Result<Self> {
        let folder = target_folder().join("removals");
        for part in ["source", "logs"] {
            fs::create_dir_all(folder.join(part))?;
        }
        let _lock = File::create(folder.join("lock"))?;
        _lock.try_lock().with_context(|| format!("another run is using {}", folder.display()))?;
        let copy = Self { sources: read_sources()?, folder, _lock };
        copy.prune(Path::new(""))?;
        Ok(copy)
    }

    /// Deletes the files that the repository no longer has.
    fn prune(&self, beneath: &Path) -> Result<()> {
        for entry in fs::read_dir(self.folder.join("source").join(beneath))? {
            let entry = entry?;
            let file = beneath.join(entry.file_name());
            if entry.file_type()?.is_dir() {
                self.prune(&file)?;
            } else if !self.sources.contains_key(&file) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    /// Builds the sources with `changed` in their place. Cargo goes by the times of files, so only
    /// those that differ are written.
    fn build(&self, changed: &Sources) -> Result<Built> {
        let source = self.folder.join("source");
        for (file, intact) in &self.sources {
            let (path, content) = (source.join(file), changed.get(file).unwrap_or(intact));
            if fs::read(&path).ok().as_ref() != Some(content) {
                path.parent().map(fs::create_dir_all).transpose()?;
                fs::write(path, content)?;
            }
        }
        let mut cargo = Workspace::default().cargo("build");
        cargo.current_dir(source).arg("--target-dir").arg(self.folder.join("target"));
        // What an edit leaves unused is no news.
        cargo.args(["--bin", "keyfence", "--test", END_TO_END, "--message-format=json"]);
        let output = cargo.output().context("cannot start cargo")?;
        let messages = String::from_utf8(output.stdout)?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            bail!("it does not build\n{}{said}", compile_errors(&messages));
        }
        Ok(Built::from_messages(&messages))
    }

    /// Prints a line for each of the removal's tests.
    fn is_caught(&self, removal: &Removal) -> Result<bool> {
        let Removal { name, guarantee, tests, .. } = removal;
        let report = |word, detail| println!("{word:8} {name} ({guarantee}): {detail}");
        let built = match removal.apply(&self.sources).and_then(|changed| self.build(&changed)) {
            Ok(built) => built,
            Err(error) => {
                report("BROKEN", format!("{error:#}"));
                return Ok(false);
            }
        };
        let mut caught = !tests.is_empty();
        for test in tests {
            let outcome = self.test(&built, name, test)?;
            caught &= matches!(outcome, Outcome::Failed(_));
            match outcome {
                Outcome::Failed(why) => report("caught", why),
                Outcome::Broken(why) => report("BROKEN", why),
                Outcome::Passed => report("SURVIVED", format!("{test} passes")),
            }
        }
        Ok(caught)
    }

    /// Runs one test, and keeps its output under `label`.
    fn test(&self, built: &Built, label: &str, test: &str) -> Result<Outcome> {
        let mut run = as_root("unshare");
        // Under CI, a test that this machine cannot run does not pass.
        run.args(APART).args(["sh", "-c", FIRST_PROCESS, "sh", "env", "CI=1", "RUST_BACKTRACE=0"]);
        run.arg(format!("KEYFENCE_BIN={}", built.program("keyfence")?.display()));
        let output = run.arg(built.test(END_TO_END)?).args(["--exact", test]).output();
        let output = output.context("cannot start unshare")?;
        let text = [output.stdout, output.stderr].concat();
        fs::write(self.folder.join(format!("logs/{label}.{test}.log")), &text)?;
        Ok(Outcome::of(&String::from_utf8_lossy(&text)))
    }
}

fn compile_errors(messages: &str) -> String {
    let error = |line: &str| {
        let message: serde_json::Value = line.parse().ok()?;
        let rendered = message.pointer("/message/rendered")?.as_str()?;
        rendered.starts_with("error").then(|| rendered.to_owned())
    };
    messages.lines().filter_map(error).collect()
}

impl Outcome {
    /// Reads what the harness printed for a run of one test.
    fn of(output: &str) -> Self {
        if output.contains("test result: ok. 1 passed") {
            return Self::Passed;
        }
        let failure = output.split_once(" panicked at ");
        let Some((_, failure)) = failure.filter(|_| output.contains("0 passed; 1 failed")) else {
            let last = output.trim().lines().last().unwrap_or_default();
            return Self::Broken(format!("no test ran to its end: {last}"));
        };
        let ends = ["\nnote: run with", "\n--- the agent's output", "\nfailures:"];
        let end = ends.iter().filter_map(|end| failure.find(end)).min();
        let failure = end.and_then(|end| failure.get(..end)).unwrap_or(failure);
        // What the rig says of an agent that did not start, of a sandbox, and of a missing program.
        let never_started = [
            ":\nthe agent ended",
            ":\nthe agent never",
            ":\nthe agent cannot",
            "\nexit status: 125\n",
        ];
        if never_started.iter().chain(&["CANNOT RUN"]).any(|sign| failure.contains(sign)) {
            Self::Broken(gist(failure))
        } else {
            Self::Failed(gist(failure))
        }
    }
}

/// A failure's place and first line, and then what it compared, or else its program's last word.
fn gist(failure: &str) -> String {
    let mut lines = failure.lines().map(str::trim);
    let head = Vec::from_iter(lines.by_ref().take(2));
    let telling = ["left: ", "right: ", "AssertionError"];
    let mut rest = Vec::from_iter(lines.filter(|line| telling.iter().any(|t| line.starts_with(t))));
    if rest.is_empty() {
        let errors = failure.split_once("\n--- stderr\n");
        rest.extend(errors.and_then(|(_, errors)| errors.trim().lines().last()));
    }
    let short = head.iter().chain(&rest).map(|line| String::from_iter(line.chars().take(160)));
    Vec::from_iter(short).join(" | ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_edit_still_applies_and_every_test_still_exists() {
        let (removals, sources) = (select(&[]).unwrap(), read_sources().unwrap());
        for removal @ Removal { name, edits, tests, .. } in &removals {
            assert_eq!(removals.iter().filter(|other| other.name == *name).count(), 1, "{name}");
            assert!(!edits.is_empty() && !tests.is_empty(), "{name} is incomplete");
            if let Err(error) = removal.apply(&sources) {
                panic!("update `{name}` in {LIST}: {error}");
            }
            for test in tests {
                let (module, function) = test.rsplit_once("::").unwrap();
                let file = format!("tests/tests/e2e/{}.rs", module.replace("::", "/"));
                let source = fs::read_to_string(root().join(file)).unwrap_or_default();
                let exists = source.contains(&format!("#[test]\nfn {function}()"));
                assert!(exists, "update `{name}` in {LIST}: there is no test {test}");
            }
        }
    }

    #[test]
    fn only_a_failed_check_counts_as_a_failure() {
        let failing = |message: &str| {
            Outcome::of(&format!(
                "thread 'a' panicked at a.rs:1:2:\n{message}\n--- the agent's output\nready\n\n\
                 failures:\n    a\n\ntest result: FAILED. 0 passed; 1 failed;"
            ))
        };
        let ending = |status| {
            failing(&format!("expected 0\n$ a\nexit status: {status}\n--- stderr\nfirst\nlast\n"))
        };
        assert_eq!(ending(1), Outcome::Failed("a.rs:1:2: | expected 0 | last".into()));
        assert_eq!(Outcome::of("test result: ok. 1 passed; 0 failed;"), Outcome::Passed);
        for outcome in [
            ending(125),
            failing("the agent ended with exit status: 1"),
            failing("CANNOT RUN a: it needs gh."),
            Outcome::of("test result: ok. 0 passed; 0 failed;"),
            Outcome::of("unshare: unshare failed: Operation not permitted"),
        ] {
            assert!(matches!(outcome, Outcome::Broken(_)), "{outcome:?}");
        }
    }
}
