//! The stand-ins that a sandbox holds in place of secrets, and how to find them in text.

use std::borrow::Cow;
use std::sync::LazyLock;

use memchr::memmem::Finder;

const PLAIN: &str = "openshell:resolve:env:";
/// The marker inside a shaped placeholder, which avoids colons for the sake of SDKs that check.
pub(crate) const SHAPED: &str = "OPENSHELL-RESOLVE-ENV-";

static MARKERS: LazyLock<[Finder<'static>; 2]> =
    LazyLock::new(|| [Finder::new(PLAIN), Finder::new(SHAPED)]);

/// The placeholder for an environment variable. It is the same across rotations.
pub fn placeholder(variable: &str) -> String {
    format!("{PLAIN}{variable}")
}

/// The variable named by the first placeholder in `text`, be it plain or percent-encoded.
pub(crate) fn find(text: &[u8]) -> Option<String> {
    if text.len() < PLAIN.len() {
        return None;
    }
    let text: Cow<[u8]> = match memchr::memchr(b'%', text) {
        Some(_) => percent_encoding::percent_decode(text).into(),
        None => text.into(),
    };
    let name = MARKERS.iter().find_map(|m| text.get(m.find(&text)? + m.needle().len()..))?;
    let length = name.iter().take(128).take_while(|byte| is_name_byte(**byte)).count();
    Some(String::from_utf8_lossy(name.get(..length)?).into_owned())
}

pub(crate) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

/// Every spelling of one credential's placeholder.
#[derive(Debug, Clone, Default)]
pub(crate) struct Spellings(Vec<Finder<'static>>);

impl Spellings {
    pub fn new(spellings: impl IntoIterator<Item = String>) -> Self {
        Self(spellings.into_iter().map(|spelling| Finder::new(&spelling).into_owned()).collect())
    }

    /// Whether `text` is the placeholder and nothing else.
    pub fn is(&self, text: &str) -> bool {
        self.0.iter().any(|spelling| spelling.needle() == text.as_bytes())
    }

    /// `text` with `value` in place of each occurrence, or `None` if there is none.
    pub fn replace(&self, text: &str, value: &str) -> Option<String> {
        let (mut start, mut end) = self.locate(text)?;
        let mut rest = text;
        let mut out = String::with_capacity(text.len() + value.len());
        loop {
            out.push_str(rest.get(..start)?);
            out.push_str(value);
            rest = rest.get(end..)?;
            match self.locate(rest) {
                Some(next) => (start, end) = next,
                None => return Some(out + rest),
            }
        }
    }

    pub fn occur_in(&self, text: &str) -> bool {
        self.locate(text).is_some()
    }

    /// The first occurrence that ends with the name: `…:TOKEN` does not stand in `…:TOKEN_2`.
    fn locate(&self, text: &str) -> Option<(usize, usize)> {
        let ends_name = |end: usize| !text.as_bytes().get(end).is_some_and(|b| is_name_byte(*b));
        self.0
            .iter()
            .filter_map(|spelling| {
                spelling
                    .find_iter(text.as_bytes())
                    .map(|start| (start, start + spelling.needle().len()))
                    .find(|(_, end)| ends_name(*end))
            })
            .min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_found_plain_shaped_and_percent_encoded() {
        assert_eq!(find(b"Bearer openshell:resolve:env:A_1 x").as_deref(), Some("A_1"));
        assert_eq!(find(b"xoxb-OPENSHELL-RESOLVE-ENV-BOT").as_deref(), Some("BOT"));
        assert_eq!(find(b"k=%6Fpenshell%3aresolve%3Aenv%3AKEY&x").as_deref(), Some("KEY"));
        assert_eq!(find(b"a long header value with no marker in it"), None);
    }

    #[test]
    fn a_name_does_not_stand_in_a_longer_name() {
        let token = Spellings::new([placeholder("TOKEN")]);
        let text = "openshell:resolve:env:TOKEN_2 openshell:resolve:env:TOKEN.";
        assert_eq!(token.replace(text, "s").unwrap(), "openshell:resolve:env:TOKEN_2 s.");
        assert_eq!(token.replace("openshell:resolve:env:TOKENS", "s"), None);
    }
}
