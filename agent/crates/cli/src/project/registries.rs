//! Finds the private registries that a project's files name. Anyone may have written those.

use std::{collections::BTreeMap, io::Read, path::PathBuf};

use keyfence_sandbox::pattern::open_regular;
use serde::Deserialize;

const FILE_BYTES: u64 = 32 << 20;
const MOST: usize = 8;

/// `data/projects.yaml` explains these.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Registries {
    public: Vec<String>,
    sources: Vec<Source>,
    mixed: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Source {
    files: Vec<String>,
    keys: Vec<String>,
    #[serde(default)]
    ends: Vec<String>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Found {
    /// Each host, with the path that all of its packages are beneath. Both are safe to print.
    pub private: BTreeMap<String, Vec<String>>,
    is_mixed: bool,
}

impl Found {
    /// Whether one private registry serves every package.
    pub fn has_mirror(&self) -> bool {
        self.private.len() == 1 && !self.is_mixed
    }
}

impl Registries {
    pub fn named_in(&self, files: &[PathBuf]) -> Found {
        let mut found = Found::default();
        for source in &self.sources {
            for path in files.iter().filter(|path| source.files.iter().any(|n| path.ends_with(n))) {
                let mut text = String::new();
                let mut read = || open_regular(path)?.take(FILE_BYTES).read_to_string(&mut text);
                // A link could lead to the user's own `.npmrc`.
                if !path.is_symlink() && read().is_ok() {
                    self.scan(source, &text, &mut found);
                }
            }
        }
        found
    }

    fn scan(&self, source: &Source, text: &str, found: &mut Found) {
        for line in text.lines().filter(|line| !line.trim_start().starts_with(['#', ';'])) {
            found.is_mixed |= self.mixed.iter().any(|sign| line.contains(sign));
            let Some((host, path)) = source.registry(line) else { continue };
            if self.public.contains(&host) {
                found.is_mixed = true;
            } else if let Some(known) = found.private.get_mut(&host) {
                known.truncate(known.iter().zip(&path).take_while(|(a, b)| a == b).count());
            } else if found.private.len() < MOST {
                found.private.insert(host, path);
            }
        }
    }
}

impl Source {
    fn registry(&self, line: &str) -> Option<(String, Vec<String>)> {
        let (before, url) = line.split_once("https://")?;
        self.keys.iter().find(|key| before.contains(*key) && !before.ends_with("git+"))?;
        let url = url.split(['"', '\'', ' ', ',']).next()?;
        let end = self.ends.iter().find_map(|end| Some((url.split_once(end)?.0, end.as_str())));
        let (base, end) = end.or(self.ends.is_empty().then_some((url, "")))?;
        let mut parts = Vec::from_iter(base.trim_end_matches('/').split('/').map(str::to_owned));
        if end == "/-/" {
            parts.pop();
            parts.pop_if(|scope| scope.starts_with('@'));
        }
        let (authority, path) = parts.split_first()?;
        // A password may stand before the host.
        let host = authority.rsplit('@').next()?.to_ascii_lowercase();
        let is_plain = |part: &String| {
            part.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
                && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.:%".contains(&b))
        };
        (base.len() <= 300 && is_plain(&host) && path.iter().all(is_plain))
            .then(|| (host, path.to_vec()))
    }
}
