//! The bodies and WebSocket messages in which placeholders resolve, where an endpoint opts in.

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};

pub(super) const REWRITE_LIMIT: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) enum Format {
    Json,
    Form,
    /// A form, in which only each credential's own `form_field` resolves.
    Fields,
    Text,
}

impl Format {
    /// `None` for a body that passes as it is: binary, compressed, or announced as too large.
    pub fn of_body(headers: &HeaderMap) -> Option<Self> {
        let compressed = headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity");
        if compressed || declared_length(headers).is_some_and(|length| length > REWRITE_LIMIT) {
            return None;
        }
        let media = headers.get(CONTENT_TYPE)?.to_str().ok()?.split(';').next()?;
        match media.trim().to_ascii_lowercase().as_str() {
            "application/x-www-form-urlencoded" => Some(Self::Form),
            media if media == "application/json" || media.ends_with("+json") => Some(Self::Json),
            media => media.starts_with("text/").then_some(Self::Text),
        }
    }

    pub fn of_message(text: &str) -> Self {
        if text.trim_start().starts_with(['{', '[', '"']) { Self::Json } else { Self::Text }
    }
}

pub(super) fn declared_length(headers: &HeaderMap) -> Option<usize> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}
