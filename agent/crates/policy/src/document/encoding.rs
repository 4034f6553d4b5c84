//! Turns a file's bytes into text, whichever way an editor saved them.

use super::{Fault, MAX_BYTES, Position};

pub(super) fn to_text(bytes: &[u8]) -> Result<String, Fault> {
    if bytes.len() > MAX_BYTES {
        let cause = format!("the file is larger than the limit of {} MiB", MAX_BYTES >> 20);
        return Err(Fault::new(Position::START, cause));
    }
    // Without a byte-order mark, UTF-16 shows in the zero half of its first character.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n");
    // The parser would take a NUL for the end of the file and drop what follows.
    match text.split_once('\0') {
        Some((before, _)) => {
            Err(Fault::new(Position::after(before), "a NUL byte: this is not a text file"))
        }
        None => Ok(text),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, Fault> {
    String::from_utf8(bytes.to_vec()).map_err(|_| {
        let before = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        Fault::new(
            Position::after(before),
            "this is neither UTF-8 nor UTF-16; save the file as UTF-8",
        )
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let broken =
        |text: &str| Fault::new(Position::after(text), "broken UTF-16; save the file as UTF-8");
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| broken(&text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(broken(&text)) }
}
