//! `--dry-run`: the `create` command that does the same, and what that comes to on this machine.

use std::path::PathBuf;

use anyhow::Result;
use keyfence_sandbox::Guard;
use serde::Serialize;

use super::Launch;
use crate::{host::Additions, output::escaped_lines, render::shell_word};

#[derive(Serialize)]
struct Preview {
    /// The arguments of `keyfence`.
    command: Vec<String>,
    providers: Vec<String>,
    home: Option<PathBuf>,
    write: Vec<PathBuf>,
    read: Vec<PathBuf>,
    omitted: Vec<PathBuf>,
    /// The secrets that the guard covers.
    hidden: Vec<String>,
    environment: Vec<String>,
    /// What is written inside the sandbox before its command starts.
    files: Vec<PathBuf>,
}

pub fn print(launch: &Launch, added: &Additions, guard: Option<Guard>) -> Result<()> {
    let (options, manner) = (&launch.options, &launch.manner);
    let learn = manner.learn.as_ref().map(|file| ("--learn", Some(file.display().to_string())));
    let switches = [("--detach", manner.detach), ("--quiet", manner.quiet)];
    let switches = switches.into_iter().filter(|(_, is_on)| *is_on).map(|(flag, _)| (flag, None));
    let flags = options.flags().into_iter().chain(learn).chain(switches);
    let words = flags.flat_map(|(flag, value)| [flag.to_owned()].into_iter().chain(value));
    let command = launch.command.iter().map(|word| word.display().to_string());

    let workspace = launch.writes_workspace().then(|| launch.workspace().to_owned());
    let mut write = Vec::from_iter(
        workspace.into_iter().chain(added.write.clone()).chain(options.write.clone()),
    );
    write.dedup();
    let set = added.environment.iter().map(|(name, value)| format!("{name}={value}"));
    let preview = Preview {
        command: ["sandbox", "create"]
            .map(String::from)
            .into_iter()
            .chain(words)
            .chain(["--".into()])
            .chain(command)
            .collect(),
        providers: options.providers.clone(),
        home: launch.home(),
        write,
        read: [options.read.as_slice(), &added.read].concat(),
        omitted: added.omitted.iter().cloned().collect(),
        hidden: guard
            .iter()
            .flat_map(|guard| &guard.secrets)
            .map(|path| path.display().to_string())
            .collect(),
        environment: set.chain(options.env.iter().map(ToString::to_string)).collect(),
        files: added.files.iter().map(|file| file.path.clone()).collect(),
    };
    manner.output.print(&preview, text)
}

/// All but the first line are comments, so the whole can go to a shell.
fn text(preview: &Preview) -> String {
    let paths =
        |paths: &[PathBuf]| Vec::from_iter(paths.iter().map(|path| path.display().to_string()));
    let sections = [
        ("It can write:", paths(&preview.write)),
        ("Its home is kept in:", paths(preview.home.as_slice())),
        ("Beside what its policy grants, it can read:", paths(&preview.read)),
        ("Left out of that:", paths(&preview.omitted)),
        ("The guard hides:", preview.hidden.clone()),
        ("Its variables include:", preview.environment.clone()),
        ("Written inside it:", paths(&preview.files)),
    ];
    let words = Vec::from_iter(preview.command.iter().map(|word| shell_word(word)));
    let mut lines = vec![format!("keyfence {}", words.join(" "))];
    for (heading, items) in sections.into_iter().filter(|(_, items)| !items.is_empty()) {
        lines.extend(["#".to_owned(), format!("# {heading}")]);
        lines.extend(items.iter().map(|item| format!("#   {item}")));
    }
    escaped_lines(&lines)
}
