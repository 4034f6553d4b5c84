//! Keeps untrusted text inert in messages and in commands that people paste.

use std::fmt::{self, Write};

/// Displays text with control and invisible characters escaped, so that it cannot forge a log
/// line or drive a terminal.
pub(crate) struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '"' | '\'' | '\\' => f.write_char(c),
            _ => write!(f, "{}", c.escape_debug()),
        })
    }
}
