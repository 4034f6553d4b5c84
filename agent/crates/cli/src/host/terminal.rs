//! What programs need to know of the user's terminal and language. None of it is a secret.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use keyfence_sandbox::protocol::{Content, Furnishing};

use super::{data::small_file, person};

const PASSED_ON: [&str; 15] = [
    "TERM",
    "COLORTERM",
    "COLORFGBG",
    "NO_COLOR",
    "COLUMNS",
    "LINES",
    "TERM_PROGRAM",
    "TERM_PROGRAM_VERSION",
    "TERMINAL_EMULATOR",
    "VTE_VERSION",
    "KONSOLE_VERSION",
    "KITTY_WINDOW_ID",
    "LANG",
    "LANGUAGE",
    "TZ",
];
pub const TERMINFO: &str = "/run/terminfo";
/// What a compiled entry starts with, in its two formats.
const MAGIC: [[u8; 2]; 2] = [[0x1a, 0x01], [0x1e, 0x02]];

pub fn variables() -> impl Iterator<Item = (OsString, OsString)> {
    let is_passed = |name: &str| PASSED_ON.contains(&name) || name.starts_with("LC_");
    person::variables().into_iter().filter(move |(name, _)| name.to_str().is_some_and(is_passed))
}

/// A copy of the terminal's description, if the user has it outside the system's folders.
pub fn description() -> Option<Furnishing> {
    let name = person::variable("TERM").filter(|name| !name.contains('/'))?;
    let initial = name.get(..1)?;
    let listed = person::variable("TERMINFO_DIRS").unwrap_or_default();
    let folders = (person::variable("TERMINFO").map(PathBuf::from).into_iter())
        .chain([person::own_home().join(".terminfo")])
        .chain(listed.split(':').map(PathBuf::from));
    let mut entries = folders
        .filter(|folder| folder.is_absolute())
        .filter_map(|folder| small_file(&folder.join(initial).join(&name)));
    let entry = entries.find(|entry| MAGIC.iter().any(|magic| entry.starts_with(magic)))?;
    Some(Furnishing {
        path: Path::new(TERMINFO).join(initial).join(&name),
        content: Content::Bytes(entry),
    })
}
