//! The readings of a request path that servers are known to act on.

use std::fmt::Write;

use percent_encoding::percent_decode_str;

pub(crate) const ENCODED_SLASH: &str = "%2F";

/// Whether a byte is written as an escape in a judged path. Every other escape is decoded, as the
/// server will: `%3A` must not hide `:delete` from a deny rule.
pub(crate) fn stays_encoded(byte: u8) -> bool {
    !byte.is_ascii_graphic() || b"%/?#;\\".contains(&byte)
}

/// Gives each byte of a path its one spelling, and leaves the structure alone.
pub(crate) fn respell(path: &str) -> Result<String, &'static str> {
    let mut spelt = String::with_capacity(path.len());
    let mut rest = path.as_bytes();
    while let Some((&first, after)) = rest.split_first() {
        rest = after;
        match first {
            b'/' | b';' => spelt.push(char::from(first)),
            b'#' => return Err("the path holds a fragment"),
            b'%' => {
                let byte = escaped_byte(after).ok_or("the path holds a broken percent escape")?;
                if byte == 0 {
                    return Err("the path holds a NUL byte");
                }
                push_byte(&mut spelt, byte);
                rest = after.get(2..).unwrap_or_default();
            }
            _ => push_byte(&mut spelt, first),
        }
    }
    Ok(spelt)
}

/// Spells a pattern's fixed text the way [`respell`] spells paths.
pub(crate) fn respell_pattern(pattern: &str) -> String {
    let mut spelt = String::with_capacity(pattern.len());
    let mut rest = pattern.as_bytes();
    while let Some((&first, after)) = rest.split_first() {
        rest = after;
        match (first, escaped_byte(after)) {
            (b'%', Some(byte)) => {
                match byte {
                    b'*' | b'[' => spelt.extend(['[', char::from(byte), ']']),
                    _ => push_byte(&mut spelt, byte),
                }
                rest = after.get(2..).unwrap_or_default();
            }
            (b'%' | b'/' | b'?' | b';', _) => spelt.push(char::from(first)),
            _ => push_byte(&mut spelt, first),
        }
    }
    spelt
}

fn escaped_byte(digits: &[u8]) -> Option<u8> {
    let digit = |index| char::from(*digits.get(index)?).to_digit(16);
    u8::try_from(digit(0)? * 16 + digit(1)?).ok()
}

fn push_byte(spelt: &mut String, byte: u8) {
    if stays_encoded(byte) {
        let _ = write!(spelt, "%{byte:02X}");
    } else {
        spelt.push(char::from(byte));
    }
}

/// Drops `;params`, collapses slashes and resolves dot segments in a respelt path.
///
/// Servers take these steps in different orders, so a path whose meaning depends on the order is
/// refused.
pub(crate) fn canonical(spelt: &str) -> Result<String, &'static str> {
    const AMBIGUOUS: &str = "servers disagree on where the path's dot segments lead";
    let Some(relative) = spelt.strip_prefix('/') else {
        return Err("the path does not start with `/`");
    };
    let mut canonical = String::with_capacity(spelt.len());
    let (mut saw_empty, mut ends_in_slash) = (false, false);
    for segment in relative.split('/') {
        let name = segment.split(';').next().unwrap_or_default();
        ends_in_slash = matches!(name, "" | "." | "..");
        match name {
            _ if hides_dot_segment(segment) => return Err(AMBIGUOUS),
            ".." if saw_empty => return Err(AMBIGUOUS),
            ".." => canonical.truncate(canonical.rfind('/').ok_or("the path climbs above `/`")?),
            "." => {}
            "" => saw_empty = true,
            _ => canonical.extend(["/", name]),
        }
    }
    if ends_in_slash {
        canonical.push('/');
    }
    Ok(canonical)
}

/// Whether some server could find a dot segment inside this one: `..;x`, `a%2F..`, `..%5C`.
fn hides_dot_segment(segment: &str) -> bool {
    segment.contains(['%', ';'])
        && percent_decode_str(segment)
            .decode_utf8_lossy()
            .split(['/', '\\'])
            .any(|part| matches!(part.split(';').next(), Some("." | "..")))
}

/// What a server that decodes before it routes makes of a canonical path, if that differs.
pub(crate) fn decoded(path: &str) -> Option<String> {
    let separators = [ENCODED_SLASH, "%5C", "%3B"].iter().any(|escape| path.contains(escape));
    if !separators {
        return None;
    }
    canonical(&path.replace(ENCODED_SLASH, "/").replace("%5C", "/").replace("%3B", ";")).ok()
}
