//! Takes the secrets out of a list of MCP servers, where people keep their tokens as JSON.

use keyfence_sandbox::Placeholders;
use serde_json::Value;

use crate::dotenv::{Plain, REPLACEMENT, is_words};

/// Few tokens are shorter, and few names are this long without being words.
const TOKEN_LENGTH: usize = 20;
/// A longer text is judged whole, which bounds the recursion.
const LONGEST_LABELLED: usize = 512;

/// The file as a sandbox sees it, or none if it holds no secret. What is not JSON may hold anything.
pub fn redact(plain: &Plain, text: &str, placeholders: &Placeholders) -> Option<String> {
    let Ok(real) = text.trim_start_matches('\u{feff}').parse::<Value>() else {
        return (!text.trim().is_empty()).then(|| "{}\n".to_owned());
    };
    let mut shown = real.clone();
    Redactor { plain, placeholders }.visit("", &mut shown);
    (shown != real).then(|| format!("{shown:#}\n"))
}

struct Redactor<'a> {
    plain: &'a Plain,
    placeholders: &'a Placeholders,
}

impl Redactor<'_> {
    fn visit(&self, name: &str, value: &mut Value) {
        match value {
            Value::Object(members) => {
                members.iter_mut().for_each(|(name, it)| self.visit(name, it))
            }
            // An argument goes by the flag before it.
            Value::Array(items) => {
                let mut flag = name.to_owned();
                for item in items {
                    let next = item
                        .as_str()
                        .filter(|word| word.starts_with('-') && !word.contains('='))
                        .map(str::to_owned);
                    self.visit(if next.is_some() { name } else { &flag }, item);
                    flag = next.unwrap_or_else(|| name.to_owned());
                }
            }
            Value::String(text) => *text = self.shown(name, text),
            _ => {}
        }
    }

    fn shown(&self, name: &str, text: &str) -> String {
        // Such as `--token=…`, `Authorization: …` and `Bearer …`.
        let is_label =
            |label: &str| label.chars().all(|c| c.is_ascii_alphabetic() || "-_".contains(c));
        let labelled = ["=", ": ", " "].into_iter().find_map(|mark| {
            let (label, rest) = text.split_once(mark).filter(|(label, _)| is_label(label))?;
            Some((label, mark, rest))
        });
        if let Some((label, mark, rest)) = labelled.filter(|_| text.len() <= LONGEST_LABELLED) {
            let is_scheme = ["Basic", "Bearer", "Token"].contains(&label);
            if is_scheme || !self.plain.sounds_secret(name) {
                let name = if is_scheme { "token" } else { label };
                return format!("{label}{mark}{}", self.shown(name, rest));
            }
        }
        let is_reference = text.starts_with("${") && text.ends_with('}') && !text.contains(":-");
        let is_random = |word: &str| {
            let is_mixed = word.contains(|c: char| c.is_ascii_digit() || c.is_ascii_uppercase());
            word.len() >= TOKEN_LENGTH && is_mixed && !is_words(word)
        };
        let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"_-".contains(c));
        let has_login = text.contains("://") && text.contains(['@', '?']);
        if is_reference || !(self.plain.sounds_secret(name) || has_login || words.any(is_random)) {
            return text.to_owned();
        }
        match self.plain.shown(name, text) {
            shown if shown == REPLACEMENT => {
                self.placeholders.find(name, text).map_or(shown, str::to_owned)
            }
            shown => shown,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn redacted(server: &Value) -> Option<Value> {
        let mut placeholders = Placeholders::new("salt".into());
        placeholders.add("GH_TOKEN", Some("ghp_held"), "<gh>".into());
        let shown = redact(&Plain::load().unwrap(), &server.to_string(), &placeholders)?;
        Some(shown.replace(REPLACEMENT, "X").parse().unwrap())
    }

    #[test]
    fn a_list_without_secrets_is_left_alone() {
        let servers = json!({"mcpServers": {
            "files": {"command": "npx", "args": ["-y", "@modelcontextprotocol/server-filesystem", "/srv/my app"]},
            "auth0": {"command": "uvx", "args": ["mcp-server-fetch==2025.1.17", "--no-auth", "--port", "80"]},
            "forge": {"url": "https://api.example.com/mcp/", "headers": {"Authorization": "Bearer ${input:token}"}},
            "local": {"env": {"API_KEY": "${API_KEY}", "LOG_LEVEL": "debug", "ROOT": "./docs"}},
        }});
        assert_eq!(redacted(&servers), None);
    }

    #[test]
    fn secrets_are_replaced_wherever_a_server_takes_them() {
        let random = "k3Jd8sLq0ZxV7mNb2TtY5wEr";
        let server = json!({
            "args": ["--api-key", "hunter2", "--token=hunter2", "postgres://app:hunter2@db/app", random,
                "--header", "Authorization: Bearer hunter2", "-c", "TOKEN=hunter2 serve"],
            "env": {"PASSWORD": "correct horse", "PAT": random, "GITHUB_TOKEN": "ghp_held", "KEY": "${KEY:-hunter2}"},
            "headers": {"Authorization": "Bearer ghp_held"},
            "url": format!("https://example.com/s/{random}/mcp"),
        });
        let expected = json!({
            "args": ["--api-key", "X", "--token=X", "postgres://app:X@db/app", "X",
                "--header", "Authorization: Bearer X", "-c", "TOKEN=X"],
            "env": {"PASSWORD": "X", "PAT": "X", "GITHUB_TOKEN": "<gh>", "KEY": "X"},
            "headers": {"Authorization": "Bearer <gh>"},
            "url": "https://example.com/X",
        });
        assert_eq!(redacted(&server), Some(expected));
    }

    #[test]
    fn what_cannot_be_read_is_not_shown() {
        let shown = |text| redact(&Plain::load().unwrap(), text, &Placeholders::default());
        assert_eq!(shown("{\n// \"TOKEN\": \"old\"\n}").as_deref(), Some("{}\n"));
        assert_eq!(shown("\n"), None);
    }
}
