//! What `data/project.yaml` says of a path within a project.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::File,
    io,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::Path,
};

use gix_ignore::glob::{
    Pattern,
    pattern::{self, Case},
    wildmatch::Mode,
};
use keyfence_sandbox::Placeholders;
use serde::Deserialize;

use crate::{
    data::embedded,
    dotenv::{self, Plain},
    mcp,
};

/// More than any key file.
const KEY_BYTES: usize = 32 << 10;

/// Lines as in a `.gitignore`.
#[derive(Clone, Default, Deserialize)]
#[serde(from = "String")]
pub struct Patterns(Vec<(Pattern, Letters)>);

/// Which ASCII characters occur in a text. Comparing these rules most patterns out in one step.
type Letters = u128;

fn letters<'a>(text: impl IntoIterator<Item = &'a u8>) -> Letters {
    text.into_iter().fold(0, |set, byte| set | 1 << (byte & 0x7f))
}

/// A relative path, made ready to be compared with many patterns.
struct Subject<'a> {
    path: &'a [u8],
    /// Where its last component starts.
    name: Option<usize>,
    is_folder: bool,
    of_path: Letters,
    of_name: Letters,
}

impl<'a> Subject<'a> {
    fn new(path: &'a [u8], is_folder: bool) -> Self {
        let path = path.strip_prefix(b"/").unwrap_or(path);
        let name = path.iter().rposition(|byte| *byte == b'/').map(|slash| slash + 1);
        let (folders, last) = path.split_at(name.unwrap_or(0));
        let of_name = letters(last);
        Self { path, name, is_folder, of_path: letters(folders) | of_name, of_name }
    }
}

impl From<String> for Patterns {
    fn from(text: String) -> Self {
        Self::parse(text.as_bytes())
    }
}

impl Patterns {
    pub fn parse(text: &[u8]) -> Self {
        let with_letters = |(pattern, ..): (Pattern, _, _)| {
            let plain = pattern.text.iter().take_while(|byte| !b"[\\".contains(byte));
            let needed = letters(plain.filter(|byte| !b"*?/".contains(byte)));
            (pattern, needed)
        };
        Self(gix_ignore::parse(text, false).map(with_letters).collect())
    }

    pub fn of_lines(lines: &BTreeSet<Vec<u8>>) -> Self {
        Self(lines.iter().flat_map(|line| Self::parse(line).0).collect())
    }

    /// What the last line that matches says of a relative path.
    pub fn verdict(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        if self.0.is_empty() { None } else { self.verdict_on(&Subject::new(path, is_folder)) }
    }

    fn verdict_on(&self, subject: &Subject) -> Option<bool> {
        let Subject { path, name, is_folder, of_path, of_name } = *subject;
        let (case, mode) = (Case::Sensitive, Mode::NO_MATCH_SLASH_LITERAL);
        let matches = |(pattern, needed): &&(Pattern, Letters)| {
            let present =
                if pattern.mode.contains(pattern::Mode::NO_SUB_DIR) { of_name } else { of_path };
            needed & !present == 0
                && pattern.matches_repo_relative_path(
                    path.into(),
                    name,
                    Some(is_folder),
                    case,
                    mode,
                )
        };
        self.0.iter().rev().find(matches).map(|(pattern, _)| !pattern.is_negative())
    }

    pub fn has_file(&self, path: &Path) -> bool {
        self.verdict(path.as_os_str().as_bytes(), false) == Some(true)
    }
}

/// A pattern for this one relative path.
pub fn exactly(path: &Path) -> Vec<u8> {
    let escaped = path.as_os_str().as_bytes().iter().flat_map(|&byte| match byte {
        b'\n' | b'\r' => vec![b'?'],
        b'*' | b'?' | b'[' | b'\\' | b' ' => vec![b'\\', byte],
        _ => vec![byte],
    });
    [b'/'].into_iter().chain(escaped).collect()
}

/// All paths are relative to the project.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Known {
    secrets: Patterns,
    dotenv: Patterns,
    trimmed: Patterns,
    mcp: Patterns,
    emptied: Patterns,
    suspects: Patterns,
    less_likely: Patterns,
    autorun: Patterns,
    packages: Vec<String>,
    #[serde(skip)]
    own: Patterns,
    #[serde(skip)]
    pub plain: Plain,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suspicion {
    None,
    /// Its content decides, where it is worth reading.
    Slight,
    /// Its content decides.
    Strong,
    Certain,
}

/// What a sandbox finds in a secret file's place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Disguise {
    Dotenv,
    Trimmed,
    Mcp,
    Empty,
    Unreadable,
}

impl Known {
    /// `own` are the user's patterns for secrets.
    pub fn load(own: &[String]) -> io::Result<Self> {
        let known = embedded(include_str!("../data/project.yaml"))?;
        Ok(Self { own: own.join("\n").into(), plain: Plain::load()?, ..known })
    }

    /// Whether the user's own patterns hide a path or reveal it.
    pub fn users_word(&self, path: &Path, is_folder: bool) -> Option<bool> {
        if self.own.0.is_empty() {
            return None;
        }
        let mut around = path.ancestors().skip(1).filter(|folder| *folder != Path::new(""));
        self.own.verdict(path.as_os_str().as_bytes(), is_folder).or_else(|| {
            around.find_map(|folder| self.own.verdict(folder.as_os_str().as_bytes(), true))
        })
    }

    pub fn suspicion(&self, path: &Path, is_folder: bool) -> Suspicion {
        let subject = Subject::new(path.as_os_str().as_bytes(), is_folder);
        let usual = || self.secrets.verdict_on(&subject);
        match self.users_word(path, is_folder).or_else(usual) {
            Some(true) => Suspicion::Certain,
            None if is_folder => Suspicion::None,
            None if self.suspects.verdict_on(&subject) == Some(true) => Suspicion::Strong,
            None if self.less_likely.verdict_on(&subject) == Some(true) => Suspicion::Slight,
            _ => Suspicion::None,
        }
    }

    /// Whether the content bears a suspicion out.
    pub fn confirms(&self, path: &Path, file: &File) -> bool {
        let mut start = vec![0; KEY_BYTES];
        let Ok(length) = file.read_at(&mut start, 0) else { return true };
        start.truncate(length);
        let text = dotenv::decode(&start);
        match self.disguise(path) {
            Disguise::Dotenv => self.plain.has_secret(&text),
            Disguise::Mcp => mcp::redact(&self.plain, &text, &Placeholders::default()).is_some(),
            _ => text.split("-----BEGIN ").skip(1).any(|rest| {
                rest.split_once("-----").is_some_and(|(label, _)| label.contains("PRIVATE KEY"))
                    // A program, or a text about keys, may have that line too.
                    && (!text.contains('\0') && rest.len() > 64)
            }),
        }
    }

    pub fn disguise(&self, path: &Path) -> Disguise {
        if self.dotenv.has_file(path) {
            Disguise::Dotenv
        } else if self.trimmed.has_file(path) {
            Disguise::Trimmed
        } else if self.mcp.has_file(path) && self.users_word(path, false) != Some(true) {
            // Whoever hides one by name knows of a secret that we would miss.
            Disguise::Mcp
        } else if self.emptied.has_file(path) {
            Disguise::Empty
        } else {
            Disguise::Unreadable
        }
    }

    pub fn is_autorun(&self, path: &Path) -> bool {
        self.autorun.has_file(path)
    }

    pub fn is_package_folder(&self, name: &OsStr) -> bool {
        self.packages.iter().any(|known| name == known.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(own: &[&str], paths: &str) -> String {
        let known = Known::load(&Vec::from_iter(own.iter().map(ToString::to_string))).unwrap();
        let is_secret = |path: &&str| {
            let name = path.trim_end_matches('/');
            known.suspicion(name.as_ref(), name != *path) == Suspicion::Certain
        };
        Vec::from_iter(paths.split(' ').filter(is_secret)).join(" ")
    }

    #[test]
    fn secrets_are_known_at_any_depth_and_their_examples_are_not() {
        let secret = ".env a/b/.env.local prod.env #.env# a/id_ed25519 config/master.key .npmrc \
                      a/.aws/ infra/terraform.tfstate.backup a/.kube/config gcp-credentials.json";
        let plain =
            ".env.example a/.env.local.sample .env/ id_rsa.pub credentials/ config src/env.ts";
        assert_eq!(secrets(&[], &format!("{secret} {plain}")), secret);
    }

    #[test]
    fn a_project_adds_to_the_patterns_and_lifts_them() {
        let own = ["*.sqlite", "private", "!.env.test", "!fixtures"];
        let paths = "a/db.sqlite private/ private/notes .env .env.test fixtures/a/test.key";
        assert_eq!(secrets(&own, paths), "a/db.sqlite private/ private/notes .env");
    }

    #[test]
    fn an_exact_pattern_matches_no_other_path() {
        let patterns = Patterns::parse(&exactly("a [1]/*.key ".as_ref()));
        assert!(patterns.has_file("a [1]/*.key ".as_ref()));
        assert!(!patterns.has_file("a 1/x.key ".as_ref()));
    }
}
