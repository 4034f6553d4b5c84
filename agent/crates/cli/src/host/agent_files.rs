//! Sets a coding agent up in the sandbox's home, as its profile says.

use std::{fs, path::Path};

use keyfence_provider::profile::{CodingAgent, HomePath, expand_home};
use keyfence_sandbox::{HOME, protocol::Content};
use serde_json::Value;

use super::{Sharing, person, toolchains::beneath};

const WORKSPACE: &str = "{workspace}";
/// How many entries of a shared folder are looked at for links.
const MOST_ENTRIES: usize = 10_000;

const IMPORT_DEPTH: usize = 5;

pub fn add(sharing: &mut Sharing, agent: &CodingAgent) {
    let inside = |path: &HomePath| Path::new(HOME).join(path.relative());
    let workspace = sharing.workspace.display().to_string();
    sharing.added.arguments.entry(agent.command.clone()).or_insert_with(|| agent.arguments.clone());
    for (path, settings) in &agent.json {
        sharing.added.furnish(inside(path), Content::Json(filled(settings, &workspace)));
    }
    for (path, text) in &agent.initial {
        let quoted = Value::from(workspace.as_str()).to_string();
        sharing.added.furnish(inside(path), Content::Initial(text.replace(WORKSPACE, &quoted)));
    }
    for pattern in agent.share.iter().map(HomePath::relative) {
        let (on_host, usual) = agent
            .moved(pattern, &person::variable)
            .unwrap_or((sharing.home.clone(), Path::new("")));
        let rest = pattern.strip_prefix(usual).unwrap_or(pattern);
        for path in beneath(&on_host, &rest.to_string_lossy()) {
            // What starts with a dot is the agent's own, and it will want to write it.
            let is_own =
                path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
            if let (false, Ok(rest)) = (is_own, path.strip_prefix(&on_host))
                && show_with_links(sharing, &path)
            {
                sharing
                    .added
                    .furnish(Path::new(HOME).join(usual).join(rest), Content::Link(path.clone()));
                show_imports(sharing, &path, IMPORT_DEPTH);
            }
        }
    }
}

/// Grants a path, and all that the links beneath it lead to. Returns whether it could.
fn show_with_links(sharing: &mut Sharing, path: &Path) -> bool {
    let Some(real) = sharing.read(path) else {
        let why = "it holds a login, or is a link that a sandbox could have made";
        sharing.added.notices.push(format!("{} stays outside: {why}", path.display()));
        return false;
    };
    let (mut folders, mut budget) = (vec![real], MOST_ENTRIES);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten().take(budget) {
            budget -= 1;
            let Some(kind) = entry.file_type().ok().filter(|_| !sharing.screen(&entry)) else {
                continue;
            };
            if kind.is_dir() {
                folders.push(entry.path());
            } else if kind.is_symlink() {
                let is_new = entry.path().canonicalize().is_ok_and(|real| !sharing.covers(&real));
                folders.extend(sharing.read(&entry.path()).filter(|_| is_new));
            }
        }
    }
    true
}

/// Instructions bring in other Markdown files as `@PATH`. Each goes to its own place in the sandbox's home.
fn show_imports(sharing: &mut Sharing, file: &Path, depth: usize) {
    let is_markdown = |path: &Path| path.extension().is_some_and(|extension| extension == "md");
    // Whoever can write the instructions chooses what they bring in.
    if depth == 0 || !is_markdown(file) || !sharing.exposed.spares(file) {
        return;
    }
    let text = String::from_utf8_lossy(&sharing.content(file).unwrap_or_default()).into_owned();
    let beside = [file.to_owned()].into_iter().chain(file.canonicalize());
    let beside = Vec::from_iter(beside.filter_map(|file| Some(file.parent()?.to_owned())));
    for named in text.split_whitespace().filter_map(|word| word.strip_prefix('@')) {
        let named = expand_home(named.trim_end_matches(['.', ',', ';', ':', ')']), &sharing.home);
        let Some(path) = beside
            .iter()
            .map(|folder| folder.join(&named))
            .find(|path| is_markdown(path) && path.is_file())
        else {
            continue;
        };
        let is_new = !sharing
            .added
            .files
            .iter()
            .any(|file| matches!(&file.content, Content::Link(known) if *known == path));
        if is_new && sharing.read(&path).is_some() {
            let place = path
                .strip_prefix(&sharing.home)
                .ok()
                .filter(|place| !place.iter().any(|part| part == ".."));
            if let Some(place) = place.map(|place| Path::new(HOME).join(place)) {
                sharing.added.furnish(place, Content::Link(path.clone()));
            }
            show_imports(sharing, &path, depth - 1);
        }
    }
}

fn filled(settings: &Value, workspace: &str) -> Value {
    let fill = |text: &String| text.replace(WORKSPACE, workspace);
    match settings {
        Value::String(text) => fill(text).into(),
        Value::Array(items) => items.iter().map(|item| filled(item, workspace)).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(key, value)| (fill(key), filled(value, workspace))).collect()
        }
        other => other.clone(),
    }
}
