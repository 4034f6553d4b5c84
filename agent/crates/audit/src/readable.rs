//! Turns an OCSF line into one line for a person at a terminal.

use std::borrow::Cow;

use jiff::Timestamp;
use serde_json::Value;

use crate::ocsf;

/// Makes text from a sandbox safe to print. Whatever could move the cursor, start an escape
/// sequence, reorder the line or hide in it is spelled out, as in `\n` and `\u{1b}`.
pub fn escape(text: &str) -> Cow<'_, str> {
    if text.chars().all(is_visible) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_visible(character) {
            escaped.push(character);
        } else {
            escaped.extend(character.escape_debug());
        }
    }
    escaped.into()
}

/// The standard library knows which characters are controls, formats, separators or combining.
fn is_visible(character: char) -> bool {
    matches!(character, ' '..='~') || character.escape_debug().len() == 1
}

/// One line, without a newline, that is safe to print. What is not an event is shown as it is.
pub fn readable(line: &str) -> String {
    let event = serde_json::from_str(line).ok().map(Fields);
    let described = event.and_then(|event| event.describe());
    escape(described.as_deref().unwrap_or(line.trim_end())).into_owned()
}

struct Fields(Value);

impl Fields {
    fn describe(&self) -> Option<String> {
        let time = Timestamp::from_millisecond(self.number("/time")?).ok()?;
        let failed = self.number("/status_id") == Some(ocsf::FAILURE);
        let message = || self.text("/message").map(str::to_owned);
        let (label, text) = match self.number("/class_uid")? {
            ocsf::NETWORK_ACTIVITY | ocsf::HTTP_ACTIVITY => match self.number("/action_id")? {
                ocsf::DENIED => ("DENIED", self.traffic()),
                ocsf::OBSERVED => ("AUDIT", self.traffic()),
                _ if failed => ("FAILED", self.traffic()),
                _ => ("allowed", self.traffic()),
            },
            ocsf::DETECTION_FINDING => ("FINDING", self.finding()),
            ocsf::ENTITY_MANAGEMENT if failed => ("FAILED", message()),
            ocsf::ENTITY_MANAGEMENT => ("changed", message()),
            ocsf::APPLICATION_ERROR => ("LOST", message()),
            _ => ("status", message()),
        };
        Some(format!("{time:.3} {label:<7} {}", text?))
    }

    fn traffic(&self) -> Option<String> {
        let caller = match self.text("/actor/process/path") {
            Some(path) => format!("{path}[{}]", self.number::<u32>("/actor/process/pid")?),
            None => "an unknown caller".into(),
        };
        let mut text = format!("{caller} {}", self.target()?);
        if let Some(status) = self.number::<u16>("/http_response/code") {
            text += &format!(" {status} {}ms", self.number::<u64>("/http_response/latency")?);
        }
        for (name, pointer) in [("entry", "/firewall_rule/name"), ("layer", "/policy/name")] {
            text.extend(self.text(pointer).map(|value| format!(" {name}={value}")));
        }
        let injected = self.0.pointer("/unmapped/injected").and_then(Value::as_array);
        for injection in injected.into_iter().flatten() {
            let name = |key| injection.get(key).and_then(Value::as_str);
            text += &format!(" credential={}/{}", name("provider")?, name("credential")?);
        }
        text.extend(self.text("/status_code").map(|code| format!(" error={code}")));
        text.extend(self.text("/message").map(|reason| format!(": {reason}")));
        Some(text)
    }

    fn target(&self) -> Option<String> {
        let host = match self.text("/dst_endpoint/ip") {
            Some(ip) if ip.contains(':') => format!("[{ip}]"),
            ip => ip.or(self.text("/dst_endpoint/hostname"))?.into(),
        };
        let port: u16 = self.number("/dst_endpoint/port")?;
        let Some(scheme) = self.text("/http_request/url/scheme") else {
            return Some(format!("connect {host}:{port}"));
        };
        let method =
            self.text("/http_request/http_method").or(self.text("/unmapped/http_method"))?;
        let path = self.text("/http_request/url/path")?;
        Some(match (scheme, port) {
            ("https", 443) | ("http", 80) => format!("{method} {scheme}://{host}{path}"),
            _ => format!("{method} {scheme}://{host}:{port}{path}"),
        })
    }

    fn finding(&self) -> Option<String> {
        let mut text = format!("{}: {}", self.text("/finding_info/title")?, self.text("/message")?);
        text.extend(self.text("/unmapped/example").map(|example| format!(" (as in {example})")));
        Some(text)
    }

    fn text(&self, pointer: &str) -> Option<&str> {
        self.0.pointer(pointer)?.as_str()
    }

    fn number<T: TryFrom<i64>>(&self, pointer: &str) -> Option<T> {
        self.0.pointer(pointer)?.as_i64()?.try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_tricks_stay_text() {
        assert_eq!(escape("a\x1b[2J\r\nb"), r"a\u{1b}[2J\r\nb");
        assert_eq!(escape("\u{9b}31m\x7f\x08"), r"\u{9b}31m\u{7f}\u{8}");
        assert_eq!(escape("gh\u{202e}\u{200b}\u{2028}"), r"gh\u{202e}\u{200b}\u{2028}");
    }

    #[test]
    fn ordinary_text_in_any_script_is_left_alone() {
        let text = r#"/home/zoë/日本語 "it's" a\b"#;
        assert!(matches!(escape(text), Cow::Borrowed(same) if same == text));
    }

    #[test]
    fn a_line_that_is_no_event_is_shown_escaped() {
        assert_eq!(readable("{\"time\":\x1b[0m\n"), r#"{"time":\u{1b}[0m"#);
    }
}
