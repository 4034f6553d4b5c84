//! Takes the secrets out of a list of MCP servers, where people keep their tokens as JSON.

use jsonc_parser::{CollectOptions, CommentCollectionStrategy::Separate, parse_to_ast};
use keyfence_sandbox::Placeholders;
use serde_json::Value;

use crate::dotenv::{Plain, REPLACEMENT, is_words};

/// Few tokens are shorter, and few names are this long without being words.
const TOKEN_LENGTH: usize = 20;
/// A longer text is judged whole, which bounds the recursion.
const LONGEST_LABELLED: usize = 512;

/// The file as a sandbox sees it, or none if it holds no secret. What is not JSON may hold anything.
pub fn redact(plain: &Plain, text: &str, placeholders: &Placeholders) -> Option<String> {
    let (text, wanted) =
        (text.trim_start_matches('\u{feff}'), CollectOptions { comments: Separate, tokens: false });
    let Ok(parsed) = parse_to_ast(text, &wanted, &Default::default()) else {
        return Some("{}\n".to_owned());
    };
    let (redactor, real) =
        (Redactor { plain, placeholders }, parsed.value.map_or(Value::Null, Value::from));
    let mut shown = real.clone();
    redactor.visit("", &mut shown);
    let mut comments = parsed.comments.iter().flatten().flat_map(|(_, run)| run.iter());
    let has_secret = shown != real || comments.any(|comment| redactor.is_suspect(comment.text()));
    has_secret.then(|| format!("{shown:#}\n"))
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
        let is_secret = self.plain.sounds_secret(name);
        if let Some((lead, label, rest)) = labelled(text, is_secret) {
            return format!("{lead}{}", self.shown(label, rest));
        }
        if is_reference(text) || !(is_secret || self.is_suspect(text)) {
            return text.to_owned();
        }
        match self.plain.shown(name, text) {
            shown if shown == REPLACEMENT => {
                self.placeholders.find(name, text).map_or(shown, str::to_owned)
            }
            shown => shown,
        }
    }

    /// Whether it has something random in it, a login, or a value under a secret's name.
    fn is_suspect(&self, text: &str) -> bool {
        let sets_secret = |mark: &str| {
            text.split(mark).zip(text.split(mark).skip(1)).any(|(before, after)| {
                let name = before.rsplit(|c| !is_of_name(c)).next().unwrap_or(before);
                let value = after.trim_start_matches([' ', '"', '\'']);
                let is_named = mark != " " || name.starts_with("--");
                is_named && self.plain.sounds_secret(name) && !value.starts_with('$')
            })
        };
        let mut hosts = text.split("://").skip(1).filter_map(|rest| rest.split('/').next());
        text.split(|c| !is_of_name(c)).any(is_random)
            || hosts.any(|host| host.contains('@') && !host.starts_with("git@"))
            || ["=", "\":", " "].into_iter().any(sets_secret)
    }
}

/// Splits such as `--token=…`, `Authorization: …` and `Bearer …` into all before the value, the name that
/// the value goes by, and the value.
fn labelled(text: &str, is_secret: bool) -> Option<(&str, &str, &str)> {
    let (label, rest) = text.split_at(text.find(|c| !is_of_name(c))?);
    let (name, value) = match label {
        _ if text.len() > LONGEST_LABELLED || is_random(label) => return None,
        "Basic" | "Bearer" => ("token", rest.strip_prefix(' ')?),
        _ if is_secret => return None,
        _ => (label, rest.strip_prefix('=').or(rest.strip_prefix(": "))?),
    };
    Some((text.strip_suffix(value)?, name, value))
}

fn is_of_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-".contains(c)
}

fn is_random(word: &str) -> bool {
    let is_mixed = word.contains(|c: char| c.is_ascii_digit() || c.is_ascii_uppercase());
    word.len() >= TOKEN_LENGTH && is_mixed && !is_words(word)
}

/// Such as `$KEY`, `${KEY:-}` and `${input:key}`.
fn is_reference(text: &str) -> bool {
    match text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
        Some(inner) => !inner.trim_end_matches(":-").contains(":-"),
        None => text
            .strip_prefix('$')
            .is_some_and(|name| name.chars().all(|c| c.is_ascii_uppercase() || c == '_')),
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
            "local": {"env": {"API_KEY": "${API_KEY}", "LOG_LEVEL": "debug", "ROOT": "./docs", "TOKEN": "${TOKEN:-}", "PASS": "$PASS"}},
            "pinned": {"args": ["--from", "git+https://example.com/org/repo@v1.2", "https://example.com/@org/mcp?toolsets=core"]},
            "input": {"id": "api-key", "description": "API Key for the search: enter your token here", "password": true},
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
    fn a_short_password_is_found_by_its_label_within_a_text() {
        for text in [
            "NEO4J_PASSWORD=hunter2",
            "Server=db;User Id=sa;Password=hunter2!",
            "jdbc:sqlserver://db;password=hunter2",
            r#"{"password": "hunter2"}"#,
            "serve --token hunter2",
            "https://example.com/mcp?api_key=hunter2",
            "hunter2AbCdEfGhIjKlMnOpQrStUv==",
        ] {
            let shown = redacted(&json!({"args": [text]})).unwrap().to_string();
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }

    #[test]
    fn comments_count_and_what_cannot_be_read_is_not_shown() {
        let shown = |text: &str| redact(&Plain::load().unwrap(), text, &Placeholders::default());
        assert_eq!(shown("{\n// \"TOKEN\": \"old\"\n}").as_deref(), Some("{}\n"));
        assert_eq!(shown("{\"TOKEN\": \"cut").as_deref(), Some("{}\n"));
        assert_eq!(shown(&"[".repeat(30_000)).as_deref(), Some("{}\n"));
        assert_eq!((shown("\n"), shown("{ /* Ask for a key. */ \"a\": [1,], }")), (None, None));
    }
}
