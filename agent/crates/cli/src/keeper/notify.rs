//! Tells a user that a request waits: on their desktop, and through a command of their own.

use std::{
    io::{ErrorKind, Read},
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use keyfence_api::WaitingRequest;
use keyfence_policy::document::{self, Document};
use keyfence_provider::profile::expand_home;
use keyfence_sandbox::pattern::open_regular;
use serde::Deserialize;

use super::tool;
use crate::host::{Exposed, person};

const SETTINGS: &str = ".config/keyfence/settings.yaml";
const COMMAND_TIME: Duration = Duration::from_secs(10);
const SUMMARY_CHARACTERS: usize = 200;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// A program and its arguments.
    notify_command: Vec<String>,
}

/// Neither way is an answer, and one that fails leaves the request waiting.
pub fn announce(request: &WaitingRequest, exposed: &Exposed) {
    let (id, sandbox, summary) = (&request.id, &request.sandbox, summary(request));
    if let Ok(mut desktop) = tool::command("notify-send", exposed) {
        let title = format!("Sandbox {sandbox} waits for you");
        let text = format!("{summary}\nAnswer in keyfence top. Request {id}");
        let _ = run(desktop.args(["--app-name=Keyfence", "--", &title, &text]));
    }
    if let Ok(Some(mut own)) = own_command(exposed) {
        own.env("KEYFENCE_REQUEST_ID", id).env("KEYFENCE_REQUEST_SANDBOX", sandbox);
        let _ = run(own.env("KEYFENCE_REQUEST_SUMMARY", summary));
    }
}

/// The user's `notify_command`, unless a sandbox could have had a hand in it.
pub fn own_command(exposed: &Exposed) -> Result<Option<Command>> {
    let home = person::own_home();
    let words = person::with_their_rights(|| {
        let words = settings(&home.join(SETTINGS), exposed)?.notify_command;
        for path in words.iter().map(|word| expand_home(word, &home)) {
            if path.is_absolute() && path.exists() {
                tool::spared(&path, exposed)?;
            }
        }
        Ok(words)
    })?;
    let Some((program, arguments)) = words.split_first() else { return Ok(None) };
    let mut command = tool::command(program, exposed)?;
    command.args(arguments.iter().map(|word| expand_home(word, &home)));
    Ok(Some(command))
}

fn settings(path: &Path, exposed: &Exposed) -> Result<Settings> {
    if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        return Ok(Settings::default());
    }
    let (real, mut text) = (tool::spared(path, exposed)?.canonicalize()?, Vec::new());
    open_regular(&real)
        .and_then(|file| file.take(document::MAX_BYTES as u64).read_to_end(&mut text))
        .with_context(|| format!("cannot read {}", path.display()))?;
    let document = Document::parse(&path.display().to_string(), &text)?;
    Ok(document.decode::<Option<Settings>>()?.unwrap_or_default())
}

/// Without the query or the body, and with nothing that markup, a shell or a terminal acts on.
fn summary(WaitingRequest { shown, .. }: &WaitingRequest) -> String {
    let path = shown.path.split('?').next().unwrap_or_default();
    let line = format!("{}: {} {}:{}{path}", shown.binary, shown.method, shown.host, shown.port);
    let plain = |c: char| if c.is_ascii_alphanumeric() || " ./:_-".contains(c) { c } else { '_' };
    line.chars().take(SUMMARY_CHARACTERS).map(plain).collect()
}

fn run(command: &mut Command) -> Result<()> {
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn()?;
    let started = Instant::now();
    while child.try_wait()?.is_none() {
        if started.elapsed() > COMMAND_TIME {
            child.kill()?;
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
