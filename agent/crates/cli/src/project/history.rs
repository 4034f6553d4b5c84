//! `keyfence changes`, `undo` and `accept`.

use std::{
    path::{self, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use jiff::Timestamp;
use keyfence_guard::history::{self, FileChange, Run, Version};
use serde::Serialize;

use crate::{
    client::Client,
    launch::{Place, guard::Past},
    output::{Output, confirm, escaped_lines, is_interactive, local_time, notice, say, table},
    render::{changes as render, shell_word, some_of},
};

/// A diff of more would not be read.
const DIFF_BYTES: u64 = 4 << 20;

#[derive(Args)]
pub struct Changes {
    /// A run's number [default: the last]
    run: Option<u64>,
    /// Show the changed lines too
    #[arg(long, conflicts_with = "output")]
    diff: bool,
    /// List the runs that are kept
    #[arg(long, conflicts_with_all = ["run", "diff"])]
    list: bool,
    /// Delete this project's snapshots, and what was set aside
    #[arg(long, conflicts_with_all = ["run", "diff", "list"])]
    forget: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Undo {
    /// Go back to before this run [default: the last]
    run: Option<u64>,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

#[derive(Args)]
pub struct Accept {
    /// Files or folders [default: all that is set aside]
    paths: Vec<PathBuf>,
    /// Throw them away instead
    #[arg(long)]
    discard: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

#[derive(Serialize)]
struct Listed {
    run: u64,
    started: Timestamp,
    command: Vec<String>,
    running: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    run: Listed,
    files: Vec<ChangedFile>,
    refs: Vec<ChangedRef>,
    index: bool,
    /// What the host would run, and git shows.
    to_review: Vec<String>,
    set_aside: Vec<String>,
    uncovered: Vec<String>,
    /// Ignored, and gone.
    lost: Vec<String>,
}

#[derive(Serialize)]
struct ChangedFile {
    path: String,
    change: &'static str,
}

#[derive(Serialize)]
struct ChangedRef {
    repository: Option<String>,
    name: String,
    old: Option<String>,
    new: Option<String>,
}

/// The history of the project that we are in, and the runs that still go on there.
fn here(client: &Client) -> Result<(Place, Past, Vec<Run>)> {
    let place = Place::here()?;
    let mut past = Past::of(&place)?;
    past.catch_up(client).map(|running| (place, past, running))
}

fn choose(place: &Place, past: &mut Past, number: Option<u64>) -> Result<Run> {
    let runs = past.with(|history| history.runs())?;
    ensure!(!runs.is_empty(), "no guarded run is on record for {}", place.project.display());
    let chosen = runs.into_iter().rfind(|run| number.is_none_or(|number| run.number == number));
    chosen.context("that run is not kept; `keyfence changes --list` shows those that are")
}

/// The last run before `run` that changed something.
fn last_change(past: &mut Past, run: &Run) -> Result<Option<Run>> {
    let runs = past.with(|history| history.runs())?;
    for earlier in runs.into_iter().rev().filter(|earlier| earlier.number < run.number) {
        if !past.with(|history| history.changes(&earlier))?.is_empty() {
            return Ok(Some(earlier));
        }
    }
    Ok(None)
}

fn command_of(run: &Run) -> String {
    let whole = Vec::from_iter(run.command.iter().map(|word| shell_word(word))).join(" ");
    let start = String::from_iter(whole.chars().take(60));
    if start == whole { whole } else { start + "..." }
}

fn title(run: &Run) -> String {
    format!("{} ({}, {})", run.number, local_time(run.started), command_of(run))
}

fn with_diffs(past: &mut Past, files: &[FileChange]) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for file in files {
        let mut content = |version: Option<Version>| match version {
            None => Ok(Some(Vec::new())),
            Some(version) if version.size > DIFF_BYTES => Ok(None),
            Some(version) => past.with(|history| history.content(version)),
        };
        lines.push(render::file(file));
        lines.extend(render::diff(content(file.old)?, content(file.new)?));
    }
    Ok(lines)
}

fn show(lines: &[String]) {
    say!("{}", escaped_lines(lines).trim_end());
}

fn agree(yes: bool, question: &str) -> Result<()> {
    ensure!(
        yes || is_interactive(),
        "nothing was changed: there is no terminal to ask on, so add --yes"
    );
    ensure!(yes || confirm(question, false)?, "nothing was changed");
    Ok(())
}

impl From<&Run> for Listed {
    fn from(run: &Run) -> Self {
        Self {
            run: run.number,
            started: run.started,
            command: run.command.clone(),
            running: run.is_open(),
        }
    }
}

impl Changes {
    pub fn run(self, client: &Client) -> Result<()> {
        if self.forget {
            let mut past = Past::of(&Place::here()?)?;
            // A damaged history can still be forgotten.
            if let Some(run) = past.catch_up(client).unwrap_or_default().first() {
                bail!("run {} is still going on in this project; end it first", title(run));
            }
            ensure!(
                !is_interactive() || confirm("Delete all of this project's snapshots?", false)?,
                "nothing was changed"
            );
            past.with(|history| history.forget())?;
            say!("This project's snapshots are deleted.");
            return Ok(());
        }
        let (place, mut past, _) = here(client)?;
        if self.list {
            let runs = past.with(|history| history.runs())?;
            let row =
                |run: &Run| [run.number.to_string(), local_time(run.started), command_of(run)];
            let text = |_: &_| table(["RUN", "STARTED", "COMMAND"], runs.iter().map(row));
            return self.output.print(&Vec::from_iter(runs.iter().map(Listed::from)), text);
        }
        let run = choose(&place, &mut past, self.run)?;
        let changes = past.with(|history| history.changes(&run))?;
        let report = Report::new(&run, &changes, &past.with(|history| history.set_aside())?);

        let verb = if run.is_open() { "has so far changed" } else { "changed" };
        let what = match changes.is_empty() && !changes.lost.is_empty() {
            true => "only ignored files".to_owned(),
            false => render::summary(&changes),
        };
        let mut lines = vec![format!("Run {} {verb} {what}.", title(&run))];
        let mut listed = render::lines(&changes);
        if self.diff {
            listed.splice(..changes.files.len(), with_diffs(&mut past, &changes.files)?);
        }
        lines.extend(listed);
        for (heading, paths) in [
            ("Your tools run these without asking, so read their changes:", &report.to_review),
            ("Set aside until you `keyfence accept` them:", &report.set_aside),
        ] {
            lines.extend((!paths.is_empty()).then(|| heading.to_owned()));
            lines.extend(paths.iter().map(|path| format!("  {path}")));
        }
        for (heading, paths) in
            [("Not covered", &changes.uncovered), ("Ignored, and gone for good", &changes.lost)]
        {
            lines.extend((!paths.is_empty()).then(|| format!("{heading}: {}", some_of(paths))));
        }
        self.output.print(&report, |_| escaped_lines(&lines))
    }
}

impl Report {
    fn new(run: &Run, changes: &history::Changes, set_aside: &[FileChange]) -> Self {
        let text = |path: &PathBuf| path.display().to_string();
        let file = |file: &FileChange| ChangedFile {
            path: text(&file.path),
            change: render::kind(&file.old, &file.new),
        };
        let reference = |each: &history::RefChange| ChangedRef {
            repository: each.repository.as_ref().map(text),
            name: each.name.clone(),
            old: each.old.clone(),
            new: each.new.clone(),
        };
        Self {
            run: run.into(),
            files: changes.files.iter().map(file).collect(),
            refs: changes.refs.iter().map(reference).collect(),
            index: changes.index,
            to_review: run.to_review.iter().map(|path| path.display().to_string()).collect(),
            set_aside: indexmap::IndexSet::<_>::from_iter(
                set_aside.iter().map(|file| text(&file.path)),
            )
            .into_iter()
            .collect(),
            uncovered: changes.uncovered.iter().map(text).collect(),
            lost: changes.lost.iter().map(text).collect(),
        }
    }
}

impl Undo {
    pub fn run(self, client: &Client) -> Result<ExitCode> {
        let (place, mut past, running) = here(client)?;
        if let Some(run) = running.first() {
            bail!("run {} is still going on in this project; end it first", title(run));
        }
        let run = choose(&place, &mut past, self.run)?;
        let undone = past.with(|history| {
            let undo = history.undo(&run)?;
            if !undo.changes.uncovered.is_empty() {
                let paths = some_of(&undo.changes.uncovered);
                notice(format_args!(
                    "no snapshot covers {paths}: an undo leaves new secrets, package folders and what is too large as they are"
                ));
            }
            if !undo.changes.lost.is_empty() {
                notice(render::lost(&undo.changes));
            }
            if !undo.spared.is_empty() {
                notice(format_args!(
                    "leaving {}, which may be another worktree's work",
                    some_of(&undo.spared)
                ));
            }
            if undo.is_needless() {
                return Ok(Ok(None));
            }
            let heading = format!(
                "Going back to before run {} changes {}.",
                title(&run),
                render::summary(&undo.changes)
            );
            show(&[vec![heading], render::lines(&undo.changes)].concat());
            match agree(self.yes, "Undo it? That can be undone too.") {
                Ok(()) => undo
                    .apply(["keyfence", "undo", &run.number.to_string()].map(String::from).into())
                    .map(|undone| Ok(Some(undone))),
                Err(refusal) => Ok(Err(refusal)),
            }
        })??;
        let Some(undone) = undone else {
            let mut lines =
                vec![format!("There is nothing to undo since before run {}.", title(&run))];
            lines.extend(last_change(&mut past, &run)?.map(|earlier| {
                let (title, number) = (title(&earlier), earlier.number);
                format!("The last to change the project was run {title}: `keyfence undo {number}`.")
            }));
            show(&lines);
            return Ok(ExitCode::SUCCESS);
        };
        undone
            .failures
            .iter()
            .for_each(|failure| notice(format_args!("not quite as it was: {failure}")));
        let how = if undone.failures.is_empty() { "Undone" } else { "Partly undone" };
        say!(
            "{how}. `keyfence undo {}` brings back what was here, your own edits included.",
            undone.number
        );
        Ok(u8::from(!undone.failures.is_empty()).into())
    }
}

impl Accept {
    pub fn run(self, client: &Client) -> Result<()> {
        let (place, mut past, _) = here(client)?;
        let mut files = past.with(|history| history.set_aside())?;
        let named = self
            .paths
            .iter()
            .map(|path| Ok(keyfence_sandbox::walk::walk(&path::absolute(path)?)?.real));
        let named = named.collect::<Result<Vec<_>>>()?;
        let is_under =
            |file: &FileChange, path: &PathBuf| place.project.join(&file.path).starts_with(path);
        if let Some(path) = named.iter().find(|path| !files.iter().any(|file| is_under(file, path)))
        {
            bail!("{} is not set aside; `keyfence changes` lists what is", path.display());
        }
        files.retain(|file| named.is_empty() || named.iter().any(|path| is_under(file, path)));
        if files.is_empty() {
            say!("Nothing is set aside.");
            return Ok(());
        }
        let heading = match self.discard {
            true => "To throw away, which leaves your files as they are:",
            false => "To put into the project:",
        };
        show(&[vec![heading.to_owned()], with_diffs(&mut past, &files)?].concat());
        agree(
            self.yes,
            if self.discard {
                "Throw them away?"
            } else {
                "Put them into the project, where your tools will run them?"
            },
        )?;
        past.with(|history| history.settle(&files, !self.discard))?;
        say!("{}", if self.discard { "Thrown away." } else { "Accepted." });
        Ok(())
    }
}
