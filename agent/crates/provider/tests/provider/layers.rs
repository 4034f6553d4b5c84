//! Holds the crate's folders to their order.

use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: [&str; 6] = ["secret", "profile", "stored", "refresh", "inject", "setup"];

fn files_in(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn each_layer_names_only_itself_and_those_below() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in files_in(&source).iter().filter(|file| **file != source.join("lib.rs")) {
        let height = LAYERS.iter().position(|layer| file.starts_with(source.join(layer)));
        let allowed = &LAYERS[..=height.unwrap_or_else(|| panic!("{file:?} is in no layer"))];
        let text = std::fs::read_to_string(file).unwrap();
        for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
            for path in line.split("crate::").skip(1) {
                let is_allowed =
                    allowed.iter().any(|layer| path.starts_with(&format!("{layer}::")));
                assert!(is_allowed, "{file:?} may use only {allowed:?}, but has: {line}");
            }
        }
    }
}
