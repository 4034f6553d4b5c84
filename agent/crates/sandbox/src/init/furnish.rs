//! Puts settings into a sandbox before its command starts.
//!
//! A kept home is as the last sandbox left it. This runs with the sandbox's own rights and view, so
//! nothing that was planted there can lead anywhere else.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::{OpenOptionsExt, symlink},
    path::Path,
};

use nix::{sys::stat::Mode, unistd::mkfifo};
use serde_json::Value;

use crate::{
    Context, HOME, Result,
    pattern::open_regular,
    protocol::{Content, Furnishing},
    trust,
};

/// NSS writes beside its certificates, so each sandbox has a copy.
const NSS_FOLDER: &str = "/run/nssdb";
const JSON_BYTES: u64 = 64 << 20;

/// Returns what could not be done.
pub fn furnish(furnishings: &[Furnishing]) -> Vec<String> {
    let attempt = |Furnishing { path, content }: &Furnishing| {
        put(path, content).doing(format_args!("write {} in the sandbox", path.display()))
    };
    furnishings.iter().filter_map(|each| Some(attempt(each).err()?.to_string())).collect()
}

fn put(path: &Path, content: &Content) -> io::Result<()> {
    make_parent(path)?;
    match content {
        Content::Bytes(bytes) => replace(path, bytes, 0o600),
        Content::Script(text) => replace(path, text.as_bytes(), 0o700),
        Content::Initial(_) if path.symlink_metadata().is_ok() => Ok(()),
        Content::Initial(text) => replace(path, text.as_bytes(), 0o600),
        Content::Json(settings) => merge_into(path, settings),
        Content::Link(target) if path.read_link().is_ok_and(|found| found == *target) => Ok(()),
        Content::Link(target) => set_aside(path).and_then(|()| symlink(target, path)),
    }
}

fn make_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
}

/// Another sandbox may be using the same home, and must never see half a file.
fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let mut name = [0; 4];
    boring::rand::rand_bytes(&mut name)?;
    let staged = path.with_added_extension(format!("{:08x}", u32::from_ne_bytes(name)));
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&staged)?;
    let written = file.write_all(bytes).and_then(|()| fs::rename(&staged, path));
    written.inspect_err(|_| drop(fs::remove_file(&staged)))
}

/// Clears `path`, and loses nothing.
fn set_aside(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    let mut names = (1..100).map(|number| path.with_added_extension(format!("old-{number}")));
    let free = names.find(|name| name.symlink_metadata().is_err());
    fs::rename(path, free.ok_or(io::ErrorKind::AlreadyExists)?)
}

fn merge_into(path: &Path, settings: &Value) -> io::Result<()> {
    let mut bytes = Vec::new();
    let _ = open_regular(path).and_then(|file| file.take(JSON_BYTES).read_to_end(&mut bytes));
    let old = serde_json::from_slice(&bytes).or_else(|_| set_aside(path).map(|()| Value::Null))?;
    let mut new = old.clone();
    merge(&mut new, settings);
    if new == old { Ok(()) } else { replace(path, format!("{new:#}\n").as_bytes(), 0o600) }
}

fn merge(into: &mut Value, settings: &Value) {
    match (into, settings) {
        (Value::Object(into), Value::Object(settings)) => {
            for (key, value) in settings {
                merge(into.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(into), Value::Array(items)) => {
            let new = Vec::from_iter(items.iter().filter(|item| !into.contains(item)).cloned());
            into.extend(new);
        }
        (into, _) => into.clone_from(settings),
    }
}

/// Opens a new FIFO for both reading and writing, so that it never seems to end.
pub fn open_fifo(path: &Path) -> Result<File> {
    let open = || {
        make_parent(path)?;
        mkfifo(path, Mode::S_IRUSR | Mode::S_IWUSR)?;
        File::options().read(true).write(true).open(path)
    };
    open().doing(format_args!("create {}", path.display()))
}

/// Chromium trusts only the NSS store in the home. One that is there already is left alone.
pub fn add_nss_store() -> io::Result<()> {
    let store = fs::read(Path::new(trust::INSIDE).join(trust::NSS))?;
    put(&Path::new(NSS_FOLDER).join(trust::NSS), &Content::Bytes(store))?;
    let link = Path::new(HOME).join(".pki/nssdb");
    make_parent(&link).and_then(|()| symlink(NSS_FOLDER, link))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn settings_are_merged_into_what_a_program_has_saved() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("settings.json");
        fs::write(&path, r#"{"theme": "dark", "keys": {"approved": ["a"]}, "done": false}"#)
            .unwrap();
        let settings = Content::Json(json!({"keys": {"approved": ["b", "a"]}, "done": true}));
        put(&path, &settings).unwrap();
        let merged: Value = fs::read_to_string(&path).unwrap().parse().unwrap();
        assert_eq!(
            merged,
            json!({"theme": "dark", "keys": {"approved": ["a", "b"]}, "done": true})
        );
    }

    #[test]
    fn what_is_in_the_way_is_kept_under_another_name() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notes");
        for (round, content) in [(1, Content::Json(json!({}))), (2, Content::Link("/else".into()))]
        {
            fs::write(&path, "not JSON").unwrap();
            put(&path, &content).unwrap();
            let kept = folder.path().join(format!("notes.old-{round}"));
            assert_eq!(fs::read_to_string(kept).unwrap(), "not JSON");
        }
        assert_eq!(path.read_link().unwrap(), Path::new("/else"));
    }
}
