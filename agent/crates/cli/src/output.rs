//! Prints for people and for programs. Colour is used only on a terminal.

use std::{
    fmt::Display,
    fs,
    io::{self, IsTerminal, Write},
    path::Path,
};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use keyfence_audit::escape;
use nix::{
    sys::termios::{FlushArg, tcflush},
    unistd::{getpgrp, tcgetpgrp},
};
use serde::Serialize;

/// Like `println!`, but leaves quietly when the reader has gone, as `| head` does.
#[macro_export]
macro_rules! say {
    ($($format:tt)*) => { $crate::output::write_line(format_args!($($format)*)) };
}
pub use say;

pub fn write_line(line: std::fmt::Arguments) {
    match writeln!(io::stdout(), "{line}") {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(141),
        Err(error) => {
            notice(format_args!("cannot write the output: {error}"));
            std::process::exit(1);
        }
    }
}

/// Tells the user something on standard error. It may quote a sandbox, so it is escaped.
pub fn notice(message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> = message.lines().map(escape).collect();
    let _ = writeln!(io::stderr(), "keyfence: {}", lines.join("\n  "));
}

/// The same while a command is running, when the terminal may be raw and in the middle of a line.
pub fn interject(message: impl Display) {
    let lines = Vec::from_iter(message.to_string().lines().map(|line| escape(line).into_owned()));
    let end = if io::stderr().is_terminal() { "\r\n" } else { "\n" };
    let _ = io::stderr().write_all(format!("{end}keyfence: {}{end}", lines.join(end)).as_bytes());
}

/// Each stays one line, whatever it holds.
pub fn escaped_lines(lines: &[String]) -> String {
    lines.iter().map(|line| format!("{}\n", escape(line))).collect()
}

/// Whether there is someone to ask.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal()
        && io::stderr().is_terminal()
        && tcgetpgrp(io::stdin()) == Ok(getpgrp())
}

/// Asks the person at the terminal. What was typed ahead, or what a sandbox made the terminal type, is
/// no answer.
pub fn ask(question: &str) -> Result<String> {
    tcflush(io::stdin(), FlushArg::TCIFLUSH)?;
    eprint!("{question} ");
    Ok(io::stdin().lines().next().context("there was no answer")??.trim().to_lowercase())
}

pub fn confirm(question: &str, default: bool) -> Result<bool> {
    let answer = ask(&format!("{question} {}", if default { "[Y/n]" } else { "[y/N]" }))?;
    Ok(if answer.is_empty() { default } else { ["y", "yes"].contains(&answer.as_str()) })
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Args, Clone, Copy)]
pub struct Output {
    /// How to print the result
    #[arg(long, short, value_enum, default_value_t, value_name = "FORMAT")]
    pub output: Format,
}

impl Output {
    pub fn print<T: Serialize + ?Sized>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        match self.output {
            Format::Json => say!("{}", serde_json::to_string_pretty(value)?),
            Format::Text => say!("{}", text(value).trim_end()),
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub enum Tone {
    Bad = 31,
    Good = 32,
    Warning = 33,
}

pub fn paint(tone: Tone, text: &str) -> String {
    let wanted = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if wanted && io::stdout().is_terminal() {
        format!("\x1b[{}m{text}\x1b[0m", tone as u8)
    } else {
        text.to_owned()
    }
}

/// Lines up rows under their headings.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let escaped = rows.into_iter().map(|row| row.map(|cell| escape(&cell).into_owned()));
    let rows: Vec<[String; N]> =
        std::iter::once(headings.map(str::to_owned)).chain(escaped).collect();
    let mut widths = [0; N];
    for (column, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
        if let Some(widest) = widths.get_mut(column) {
            *widest = cell.chars().count().max(*widest);
        }
    }
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn local_time(time: jiff::Timestamp) -> String {
    time.to_zoned(jiff::tz::TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// Writes a file whole or not at all. One that exists keeps its mode.
pub fn replace_file(path: &Path, content: &[u8]) -> Result<()> {
    let staged = path.with_added_extension(format!("{}.new", std::process::id()));
    let write = || {
        let mut file = fs::File::create_new(&staged)?;
        if let Some(old) = path.symlink_metadata().ok().filter(fs::Metadata::is_file) {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(content)
            .and_then(|()| fs::rename(&staged, path))
            .inspect_err(|_| drop(fs::remove_file(&staged)))
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
