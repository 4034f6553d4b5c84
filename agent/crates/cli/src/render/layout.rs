//! Paragraphs, tables, counts and times, as every command prints them.

use std::fmt::Display;

use jiff::Timestamp;
use jiff::tz::TimeZone;

/// Indented paragraphs, each after a blank line. Empty ones are left out.
pub(super) fn block(paragraphs: impl IntoIterator<Item = Vec<String>>) -> String {
    let paragraphs = paragraphs.into_iter().filter(|lines| !lines.is_empty());
    paragraphs.map(|lines| format!("\n  {}\n", lines.join("\n  "))).collect()
}

pub(super) fn lines<const N: usize>(lines: [&str; N]) -> Vec<String> {
    lines.map(str::to_owned).into()
}

/// A heading over indented rows, or nothing if there are none.
pub(super) fn section(heading: &str, rows: impl IntoIterator<Item = impl Display>) -> Vec<String> {
    let rows: Vec<_> = rows.into_iter().map(|row| format!("  {row}")).collect();
    if rows.is_empty() { rows } else { [vec![heading.to_owned()], rows].concat() }
}

/// A label beside the first of its values.
pub(super) fn field(label: &str, values: impl IntoIterator<Item = String>) -> Vec<String> {
    let labels = [format!("{label}:")].into_iter().chain(std::iter::repeat(String::new()));
    labels.zip(values).map(|(label, value)| format!("{label:14}{value}")).collect()
}

pub(super) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [heading.map(str::to_owned)].into_iter().chain(rows).collect();
    let widest = |column| rows.iter().filter_map(|row| row.get(column)).map(String::len).max();
    let widths: [usize; N] = std::array::from_fn(|column| widest(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        format!("{}\n", join(cells, "  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub(super) fn join(items: impl IntoIterator<Item = impl Display>, between: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(between)
}

pub(super) fn some(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(super) fn time(time: Option<Timestamp>, zone: &TimeZone) -> String {
    time.map_or("-".to_owned(), |time| zone.to_datetime(time).strftime("%F %T").to_string())
}

pub(super) fn until(time: Option<Timestamp>, from: Timestamp) -> Option<String> {
    time.map(|time| duration(time.duration_since(from).as_secs()))
}

/// The two largest units, such as `1h 43m`.
pub(super) fn duration(seconds: i64) -> String {
    let units = [(seconds / 3600, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let largest = units.into_iter().skip_while(|(amount, _)| *amount <= 0).take(2);
    let parts =
        largest.filter(|(amount, _)| *amount > 0).map(|(amount, unit)| format!("{amount}{unit}"));
    some(join(parts, " ")).unwrap_or_else(|| "0s".to_owned())
}

/// Quoted for a POSIX shell, if it needs to be.
pub fn shell_word(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:/,".contains(&byte);
    if !text.is_empty() && text.bytes().all(is_plain) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
