//! What a run changed. Names and contents are a sandbox's, so the caller escapes each line.

use keyfence_guard::history::{Changes, FileChange, RefChange};
use similar::TextDiff;

use super::some_of;

const DIFF_TIME: std::time::Duration = std::time::Duration::from_secs(1);

/// Such as `2 files and 1 ref`.
pub fn summary(changes: &Changes) -> String {
    let count = |number: usize, noun: &str| {
        (number > 0).then(|| format!("{number} {noun}{}", if number == 1 { "" } else { "s" }))
    };
    let index = changes.index.then(|| "the index".to_owned());
    let parts = [count(changes.files.len(), "file"), count(changes.refs.len(), "ref"), index];
    match Vec::from_iter(parts.into_iter().flatten()).as_slice() {
        [] => "nothing".to_owned(),
        [only] => only.clone(),
        [first @ .., last] => format!("{} and {last}", first.join(", ")),
    }
}

pub fn lost(changes: &Changes) -> String {
    format!("ignored files are gone, and no undo can bring them back: {}", some_of(&changes.lost))
}

pub fn kind<T>(old: &Option<T>, new: &Option<T>) -> &'static str {
    match (old, new) {
        (None, _) => "added",
        (_, None) => "deleted",
        _ => "modified",
    }
}

pub fn lines(changes: &Changes) -> Vec<String> {
    let index = changes.index.then(|| "  modified  the index".to_owned());
    changes.files.iter().map(file).chain(changes.refs.iter().map(reference)).chain(index).collect()
}

pub fn file(FileChange { path, old, new }: &FileChange) -> String {
    let modes =
        old.zip(*new).map(|(old, new)| (old.mode, new.mode)).filter(|(old, new)| old != new);
    let mode = modes.map(|(old, new)| format!(" (mode {old:o} to {new:o})")).unwrap_or_default();
    format!("  {:9} {}{mode}", kind(old, new), path.display())
}

fn reference(RefChange { repository, name, old, new }: &RefChange) -> String {
    let short = |value: &String| match value.strip_prefix("refs/") {
        Some(_) => value.clone(),
        None => value.chars().take(8).collect(),
    };
    let values = Vec::from_iter([old, new].into_iter().flatten().map(short)).join(" to ");
    let place = repository.iter().map(|folder| format!(", in {}", folder.display()));
    let verb = if old.is_some() && new.is_some() { "moved" } else { kind(old, new) };
    format!("  {verb:9} {name} ({values}{})", String::from_iter(place))
}

/// A side is `None` if its content was not saved.
pub fn diff(old: Option<Vec<u8>>, new: Option<Vec<u8>>) -> Vec<String> {
    let Some((old, new)) = old.zip(new) else { return vec!["    (too large to show)".to_owned()] };
    if [&old, &new].iter().any(|content| content.contains(&0)) {
        return vec!["    (not text)".to_owned()];
    }
    let [old, new] = [&old, &new].map(|content| String::from_utf8_lossy(content));
    let diff = TextDiff::configure().timeout(DIFF_TIME).diff_lines(&*old, &*new);
    let unified = diff.unified_diff().missing_newline_hint(false).to_string();
    unified.lines().map(|line| format!("    {}", line.replace('\t', "    "))).collect()
}
