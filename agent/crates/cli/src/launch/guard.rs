//! The guard around a launch: a snapshot before it, and a review once the sandbox has gone.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use jiff::{SignedDuration, Timestamp};
use keyfence_api::Sandbox;
use keyfence_guard::{
    NOTES,
    history::{Begun, History, Outcome, Run},
    known::exactly,
    survey::Project,
};
use keyfence_sandbox::{
    Checkout, Guard,
    protocol::{Content, Request},
};

use super::{Options, Place};
use crate::{
    client::Client,
    host::{Additions, Exposed, git_settings, homes::unique_name, is_project, person},
    output::notice,
    render::{
        changes::{lost, summary},
        some_of,
    },
    session::{self, background},
};

const FOLDER: &str = ".local/state/keyfence/history";
/// A launch that has no sandbox after this long has died.
const LAUNCH_TIME: SignedDuration = SignedDuration::from_mins(2);
const TEMPLATE: &str = "/run/guard/template";
const NOTE_BYTES: u64 = 16 << 10;

/// Whether the user has approved this very content for a path of the project.
pub type Vouch = Box<dyn Fn(&Path, &[u8]) -> bool>;

/// A project's history, which is read and written with its user's rights.
pub struct Past {
    history: History,
    project: PathBuf,
}

/// A guarded run that has begun.
pub struct Guarded {
    past: Past,
    begun: Begun,
    notes: Option<File>,
}

/// What a detached run leaves behind to review it.
#[derive(Args)]
pub struct Attend {
    project: PathBuf,
    run: u64,
    socket: PathBuf,
}

impl Past {
    pub fn of(place: &Place) -> Result<Self> {
        Self::for_launch(place, &Options::default(), None)
    }

    /// `written` is all that earlier sandboxes could write.
    fn for_launch(place: &Place, options: &Options, written: Option<&Exposed>) -> Result<Self> {
        let top = place.project.clone();
        let checkout = place.repository.as_ref().and_then(|repository| {
            let (own, common) = (repository.git_folder()?, repository.common_folder().ok()?);
            Some(Checkout { top: top.clone(), own: own.to_owned(), common: common.to_owned() })
        });
        let lifted = options.reveal.iter().map(|pattern| format!("!{pattern}"));
        let patterns = options.hide.iter().cloned().chain(lifted).collect();
        let folder = person::own_home().join(FOLDER).join(unique_name(&top, &[]));
        let history = person::with_their_rights(|| {
            let (excludes, hooks) = git_settings::excludes_and_hooks(place.repository.as_ref());
            let is_untouched = written.is_some_and(|written| written.spares(&top));
            let lacks_patterns = options.lacks_project_file;
            let project =
                Project { top, checkout, patterns, excludes, hooks, is_untouched, lacks_patterns };
            Ok(History::new(project, folder)?)
        })?;
        Ok(Self { history, project: place.project.clone() })
    }

    pub fn with<T>(&mut self, work: impl FnOnce(&mut History) -> io::Result<T>) -> Result<T> {
        person::with_their_rights(|| Ok(work(&mut self.history)?))
    }

    /// Reviews the runs that ended with nobody there to see it, and returns those that still go on.
    pub fn catch_up(&mut self, client: &Client) -> Result<Vec<Run>> {
        let mut open = self.with(|history| history.runs())?;
        open.retain(Run::is_open);
        let running: Vec<Sandbox> =
            if open.is_empty() { Vec::new() } else { client.get("/sandboxes")? };
        let has_ended = |run: &mut Run| match &run.sandbox {
            Some(id) => !running.iter().any(|sandbox| sandbox.id == *id),
            None => Timestamp::now().duration_since(run.started) > LAUNCH_TIME,
        };
        for run in Vec::from_iter(open.extract_if(.., has_ended)) {
            self.finish(run.number)?.inspect(report_dangers);
        }
        Ok(open)
    }

    fn finish(&mut self, number: u64) -> Result<Option<Outcome>> {
        self.with(|history| history.finish(number)).context("cannot review what the sandbox wrote")
    }

    /// Accepts the files that a run has just set aside, where the user has vouched for them.
    fn let_in(&mut self, outcome: &mut Outcome, vouch: &Vouch) -> Result<()> {
        for path in outcome.set_aside.clone() {
            let all = self.with(|history| history.set_aside())?;
            let Some(file) = all.into_iter().rfind(|file| file.path == path) else { continue };
            let content =
                self.with(|history| file.new.map(|new| history.content(new)).transpose())?;
            if content.flatten().is_some_and(|content| vouch(&path, &content)) {
                self.with(|history| history.settle(&[file], true))?;
                outcome.set_aside.retain(|other| *other != path);
            }
        }
        Ok(())
    }
}

impl Guarded {
    /// What the guard would protect.
    pub(super) fn preview(place: &Place, options: &Options, written: &Exposed) -> Result<Guard> {
        check(place)?;
        Past::for_launch(place, options, Some(written))?.with(|history| history.preview())
    }

    pub(super) fn begin(
        client: &Client,
        (place, options): (&Place, &Options),
        written: &Exposed,
        command: Vec<String>,
    ) -> Result<Self> {
        check(place)?;
        keyfence_sandbox::sys::grow_heap_in_strides();
        let mut past = Past::for_launch(place, options, Some(written))?;
        past.catch_up(client)?;
        let begun = past.with(|history| history.begin(command));
        let begun =
            begun.context("cannot take a snapshot of the project (--no-guard does without)")?;
        Ok(Self { past, begun, notes: None })
    }

    pub(super) fn start<T>(&mut self, start: impl FnOnce(Guard) -> Result<T>) -> Result<T> {
        let orders = self.orders()?;
        self.past.history.tidy_during(|| start(orders))
    }

    /// For the agent, whose JSON has no way to spell some paths.
    fn orders(&self) -> Result<Guard> {
        let guard = &self.begun.guard;
        let tops = guard.checkouts.iter().flat_map(|checkout| [&checkout.top, &checkout.own]);
        let mut paths =
            [&guard.secrets, &guard.vacant, &guard.frozen].into_iter().flatten().chain(tops);
        let odd = paths.find(|path| path.to_str().is_none()).map(|path| path.display().to_string());
        ensure!(
            odd.is_none(),
            "the guard cannot protect {}, which is not UTF-8; rename it",
            odd.unwrap_or_default()
        );
        let public = guard.public.iter().filter(|path| path.to_str().is_some()).cloned().collect();
        Ok(Guard { public, ..guard.clone() })
    }

    /// With no sandbox, the run is forgotten.
    pub(super) fn assign(&mut self, sandbox: Option<&Sandbox>) -> Result<()> {
        let number = self.begun.number;
        self.past.with(|history| history.assign(number, sandbox.map(|sandbox| &*sandbox.id)))
    }

    /// In a project that has no repository yet, `git init` then leaves the secrets' stand-ins out.
    pub(super) fn add_to(&self, added: &mut Additions) {
        let guard = &self.begun.guard;
        let secrets = guard.secrets.iter().flat_map(|path| path.strip_prefix(&guard.project));
        let excludes =
            Vec::from_iter(secrets.flat_map(|path| [exactly(path), b"\n".into()]).flatten());
        if !excludes.is_empty() && !guard.checkouts.iter().any(|each| each.top == guard.project) {
            added.furnish(Path::new(TEMPLATE).join("info/exclude"), Content::Bytes(excludes));
            // Tools expect that folder.
            added
                .furnish(Path::new(TEMPLATE).join("hooks/none.sample"), Content::Bytes(Vec::new()));
            added.set("GIT_TEMPLATE_DIR", TEMPLATE);
        }
    }

    pub(super) fn announce(&self, workspace: &Path, quiet: bool) {
        let Begun { guard, uncovered, unhidden, .. } = &self.begun;
        let secrets =
            Vec::from_iter(guard.secrets.iter().flat_map(|path| path.strip_prefix(workspace)));
        if !quiet && !secrets.is_empty() {
            notice(format_args!(
                "hiding the secrets in {}; --reveal lifts that",
                some_of(&secrets)
            ));
        }
        if !unhidden.is_empty() {
            notice(format_args!(
                "not hiding {}: what git tracks can be read from its history",
                some_of(unhidden)
            ));
        }
        if !uncovered.is_empty() {
            notice(format_args!("`keyfence undo` will not cover {}", some_of(uncovered)));
        }
        let is_missing = |path: &&PathBuf| {
            path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        };
        for path in guard.frozen.iter().filter(is_missing) {
            notice(format_args!(
                "WARNING: your git config includes {}, which the sandbox could create; create it yourself, even empty",
                path.display()
            ));
        }
    }

    pub(super) fn listen(&mut self, sandbox: &Sandbox) -> Result<()> {
        self.notes = Some(session::open(&sandbox.socket, &Request::Listen(NOTES.into()))?.into());
        Ok(())
    }

    pub(super) fn detach(self, sandbox: &Sandbox) -> Result<()> {
        let number = self.begun.number.to_string();
        let words: [&Path; 5] = [
            "sandbox".as_ref(),
            "attend".as_ref(),
            &self.past.project,
            number.as_ref(),
            &sandbox.socket,
        ];
        let mut attendant = background::ourselves(words);
        attendant.env("HOME", person::own_home()).stdin(Stdio::null()).stdout(Stdio::null());
        attendant.spawn().map(drop).context("cannot arrange for the run's review")
    }

    /// Only once the sandbox has gone.
    pub(super) fn finish(mut self, quiet: bool, vouch: Option<&Vouch>) -> Result<()> {
        let mut outcome = self.past.finish(self.begun.number)?.unwrap_or_default();
        if let Some(Err(error)) = vouch.map(|vouch| self.past.let_in(&mut outcome, vouch)) {
            notice(format_args!("cannot put back a file that you approved: {error:#}"));
        }
        if !quiet && !outcome.changes.is_empty() {
            let summary = summary(&outcome.changes);
            notice(format_args!(
                "the run changed {summary}: see `keyfence changes {0}`, or `keyfence undo {0}`",
                self.begun.number
            ));
        }
        if !quiet && !outcome.changes.lost.is_empty() {
            notice(lost(&outcome.changes));
        }
        if !quiet && !outcome.new_secrets.is_empty() {
            let new = some_of(&outcome.new_secrets);
            notice(format_args!("later runs will hide the secrets in {new}; --reveal lifts that"));
        }
        let mut notes = Vec::new();
        if let Some(fifo) = self.notes {
            rustix::io::ioctl_fionbio(&fifo, true)?;
            let _ = fifo.take(NOTE_BYTES).read_to_end(&mut notes);
        }
        if !notes.is_empty() {
            notice(format_args!(
                "your repository takes only what is known to be harmless, so these did not reach it:\n{}",
                String::from_utf8_lossy(&notes)
            ));
        }
        report_dangers(&outcome);
        // We end next, and a large project's lists are slow to free.
        std::mem::forget(self.past);
        Ok(())
    }
}

impl Attend {
    pub fn run(self, client: &Client) -> Result<()> {
        // A connection that asks nothing closes when the sandbox ends.
        if let Ok(lifeline) = session::connect(&self.socket) {
            let _ = lifeline.receive::<()>();
        }
        let mut past = Past::of(&Place::at(self.project)?)?;
        let run =
            past.with(|history| history.runs())?.into_iter().find(|run| run.number == self.run);
        // Its other processes may take a moment longer.
        if let Some(id) = run.and_then(|run| run.sandbox) {
            let _ = client
                .clone()
                .never_starting()
                .delete::<keyfence_api::Ended>(&format!("/sandboxes/{id}"));
        }
        past.finish(self.run).map(drop)
    }
}

/// Reviews the run of a sandbox that has just been deleted, if it was guarded.
pub fn after_deleting(sandbox: &Sandbox) -> Result<()> {
    let Ok(place) = Place::at(sandbox.workdir.clone()) else { return Ok(()) };
    let mut past = Past::of(&place)?;
    let runs = past.with(|history| history.runs())?;
    let Some(run) = runs.iter().find(|run| run.sandbox.as_ref() == Some(&sandbox.id)) else {
        return Ok(());
    };
    let outcome = past.finish(run.number)?;
    // The run's own attendant may have been first.
    report_dangers(&outcome.map_or_else(|| past.with(|history| history.recall(run.number)), Ok)?);
    Ok(())
}

fn check(place: &Place) -> Result<()> {
    let folder = place.project.display();
    ensure!(
        is_project(&place.project),
        "the guard is for a project, and {folder} holds more than one"
    );
    Ok(())
}

fn report_dangers(outcome: &Outcome) {
    let lists = [
        (
            &outcome.to_review,
            "your tools run these files without asking, so read their changes in git",
        ),
        (
            &outcome.set_aside,
            "your tools would run these files, so they are set aside until you `keyfence accept` them",
        ),
        (
            &outcome.renamed,
            "your tools would have run these files, which are too large to set aside, so they are renamed",
        ),
        (
            &outcome.tracked_secrets,
            "WARNING: a new repository tracks stand-ins for these secrets, and a checkout or a stash would overwrite yours; `git rm --cached` them",
        ),
    ];
    let line = |path: &PathBuf| format!("\n{}", path.display().to_string().replace('\n', "\\n"));
    for (paths, heading) in lists.into_iter().filter(|(paths, _)| !paths.is_empty()) {
        notice(format_args!("{heading}:{}", String::from_iter(paths.iter().map(line))));
    }
    for failure in &outcome.failures {
        notice(format_args!("WARNING: the review of the run is not complete: {failure}"));
    }
}
