//! Takes the secrets out of a dotenv file.
//!
//! Each language reads these files in a way of its own. So nothing is copied because it failed to look
//! like a secret: a line stays only if it is a setting whose value `data/dotenv.yaml` knows to be plain.

use std::io;

use keyfence_sandbox::Placeholders;
use serde::Deserialize;

use crate::data::embedded;

/// Long enough for programs that insist on a long key.
pub const REPLACEMENT: &str = "keyfence-hides-this-value-from-the-sandbox";
const HEADING: &str =
    "# Keyfence shows this read-only copy in place of the real file, which holds secrets.
# Its user can fill in a setting with `--env NAME=VALUE`.
";

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plain {
    switches: Vec<String>,
    secret_names: Vec<String>,
    number_names: Vec<String>,
    choice_names: Vec<String>,
    word_names: Vec<String>,
    words: Vec<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Setting<'a> {
    /// All before the value, such as `export NAME=`.
    lead: &'a str,
    pub name: &'a str,
    quote: &'a str,
    pub value: &'a str,
}

/// A file's text. Windows' editors and shells may have written it as UTF-16.
pub fn decode(bytes: &[u8]) -> String {
    let (unit, rest): (fn([u8; 2]) -> u16, _) = match bytes {
        [0xff, 0xfe, rest @ ..] => (u16::from_le_bytes, rest),
        [0xfe, 0xff, rest @ ..] => (u16::from_be_bytes, rest),
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(unit)))
}

/// The settings of a file. Comments and other lines are passed over.
pub fn settings(text: &str) -> Vec<Setting<'_>> {
    let (mut rest, mut settings) = (text.trim_start_matches('\u{feff}'), Vec::new());
    while !rest.is_empty() {
        rest = rest.trim_start();
        if let Some((setting, after)) = first_setting(rest) {
            settings.push(setting);
            rest = after;
        }
        rest = rest.split_once('\n').unwrap_or_default().1;
    }
    settings
}

/// The setting with which `text` starts, and what follows its value.
fn first_setting(text: &str) -> Option<(Setting<'_>, &str)> {
    let (before, _) = text.lines().next()?.split_once('=')?;
    let name = before.strip_prefix("export ").unwrap_or(before).trim();
    // npm names a scope's registry so.
    let bare =
        name.strip_prefix('@').and_then(|name| name.strip_suffix(":registry")).unwrap_or(name);
    let is_name = bare.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && bare.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
    let rest = text.get(before.len() + 1..).filter(|_| is_name)?.trim_start_matches([' ', '\t']);
    let lead = text.get(..text.len() - rest.len())?;

    let quote = ["\"\"\"", "\"", "'", "`"].into_iter().find(|quote| rest.starts_with(quote));
    let Some(quote) = quote else {
        let (line, after) = rest.split_at(rest.find('\n').unwrap_or(rest.len()));
        let value = line.split(" #").next().unwrap_or(line).trim();
        // The last line of something in Base64.
        let is_padding = value == "=" || value.is_empty() && name != name.to_uppercase();
        return (!is_padding).then_some((Setting { lead, name, quote: "", value }, after));
    };
    let inside = rest.get(quote.len()..)?;
    let is_escaped = |at: usize| {
        inside.bytes().take(at).rev().take_while(|byte| *byte == b'\\').count() % 2 == 1
    };
    let end = inside.match_indices(quote).map(|(at, _)| at).find(|at| !is_escaped(*at));
    let (value, after) = inside.split_at(end.unwrap_or(inside.len()));
    Some((Setting { lead, name, quote, value }, after))
}

impl Plain {
    pub fn load() -> io::Result<Self> {
        embedded(include_str!("../data/dotenv.yaml"))
    }

    /// The file as a sandbox sees it.
    pub fn redact(&self, text: &str, placeholders: &Placeholders) -> String {
        let line = |Setting { lead, name, quote, value }: Setting| {
            let held = placeholders.find(name, value).filter(|_| !value.is_empty());
            let shown = held.map_or_else(|| self.shown(name, value), str::to_owned);
            format!("{lead}{quote}{shown}{quote}\n")
        };
        [HEADING.to_owned()].into_iter().chain(settings(text).into_iter().map(line)).collect()
    }

    /// Only the plain settings, for a tool that would send a stand-in to its server.
    pub fn trim(&self, text: &str) -> String {
        let plain = settings(text)
            .into_iter()
            .filter(|each| self.shown(each.name, each.value) == each.value);
        plain
            .map(|Setting { lead, quote, value, .. }| format!("{lead}{quote}{value}{quote}\n"))
            .collect()
    }

    pub fn has_secret(&self, text: &str) -> bool {
        settings(text)
            .iter()
            .any(|setting| self.shown(setting.name, setting.value) != setting.value)
    }

    pub(crate) fn sounds_secret(&self, text: &str) -> bool {
        let upper = text.to_uppercase();
        self.secret_names.iter().any(|word| upper.contains(word))
    }

    pub(crate) fn shown(&self, name: &str, value: &str) -> String {
        let is_among =
            |list: &[String], text: &str| list.iter().any(|word| word.eq_ignore_ascii_case(text));
        let (is_secret, last) =
            (self.sounds_secret(name), name.rsplit(['_', '.', '-']).next().unwrap_or(name));
        let number = value.trim_end_matches(['m', 's', 'h', 'd']);
        let is_number = value.len() <= 6 && number.parse::<f32>().is_ok_and(f32::is_finite);
        let takes_words = is_among(&self.choice_names, last)
            || !is_secret && (is_among(&self.word_names, last) || value.starts_with("file:"));
        let has_words = || {
            let hides_a_setting = value.contains('=') && self.sounds_secret(value);
            !value.contains("://") && !hides_a_setting && value.split('=').all(is_words)
        };

        let is_plain = is_among(&self.switches, value)
            || is_reference(value)
            || is_number && (!is_secret || is_among(&self.number_names, last))
            || !is_secret && is_among(&self.words, value)
            || takes_words && has_words();
        match is_plain {
            true => value.to_owned(),
            false => self.shown_url(value, is_secret).unwrap_or_else(|| REPLACEMENT.to_owned()),
        }
    }

    /// A URL keeps its shape, since programs parse it when they start.
    fn shown_url(&self, url: &str, is_secret: bool) -> Option<String> {
        let is_one = !url.contains(char::is_whitespace);
        let (scheme, rest) =
            url.split_once("://").filter(|(scheme, _)| is_one && is_words(scheme))?;
        let (login, rest) = match rest.rsplit_once('@') {
            None => (String::new(), rest),
            // What seems to end a login may lie in the query.
            Some((login, _)) if login.contains(['?', '/']) => return None,
            Some((login, rest)) => match login.split_once(':') {
                Some((user, password))
                    if is_words(user)
                        && user != password
                        && !password.is_empty()
                        && !is_reference(password) =>
                {
                    (format!("{user}:{REPLACEMENT}@"), rest)
                }
                Some((user, password)) if is_reference(password) && is_words(user) => {
                    (format!("{login}@"), rest)
                }
                Some(("", _)) => (format!(":{REPLACEMENT}@"), rest),
                Some(_) => (format!("{REPLACEMENT}:{REPLACEMENT}@"), rest),
                None => (format!("{REPLACEMENT}@"), rest),
            },
        };
        let (place, query) =
            rest.split_once('?').map_or((rest, None), |(place, query)| (place, Some(query)));
        let (host, path) = place.split_at(place.find('/').unwrap_or(place.len()));
        let path = match path.len() <= 1 || !is_secret && is_words(path) {
            true => path.to_owned(),
            false => format!("/{REPLACEMENT}"),
        };
        let parameter = |pair: &str| {
            let (name, value) = pair
                .split_once('=')
                .filter(|(name, _)| name.chars().all(|c| c.is_ascii_alphabetic() || c == '_'))?;
            Some(format!("{name}={}", self.shown(name, value)))
        };
        let query =
            query.map(|query| Vec::from_iter(query.split('&').filter_map(parameter)).join("&"));
        let query = query.map(|query| format!("?{query}")).unwrap_or_default();
        is_words(host).then(|| format!("{scheme}://{login}{host}{path}{query}"))
    }
}

/// Such as `${OTHER}`.
fn is_reference(value: &str) -> bool {
    let name = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| name.chars().all(|c| c.is_ascii_uppercase() || c == '_'))
}

/// Whether text is made of what people write, rather than of what generators make.
pub(crate) fn is_words(text: &str) -> bool {
    let is_word = |word: &str| {
        let letters = word.trim_end_matches(|c: char| c.is_ascii_digit());
        let digits = word.len() - letters.len();
        let is_one_case = letters.chars().skip(1).all(|c| c.is_ascii_lowercase())
            || letters.chars().all(|c| c.is_ascii_uppercase());
        let is_name =
            letters.starts_with(char::is_alphabetic) && letters.len() <= 14 && is_one_case;
        word.len() <= 3 || letters.is_empty() && digits <= 5 || is_name && digits <= 2
    };
    let mut words =
        text.split([' ', '.', ',', ':', '/', '-', '_', '+', '*', '~', '@', '$', '{', '}']);
    text.len() <= 100 && !text.contains(char::is_control) && words.all(is_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redact(text: &str) -> String {
        let mut placeholders = Placeholders::new("salt".into());
        placeholders.add("GH_TOKEN", Some("ghp_held"), "<gh>".into());
        let redacted = Plain::load().unwrap().redact(text, &placeholders);
        redacted.strip_prefix(HEADING).unwrap().replace(REPLACEMENT, "X")
    }

    #[test]
    fn plain_settings_stay_as_they_are() {
        let text = "PORT=3000\nexport NODE_ENV=development\nAPP_NAME=\"My App\"\nAUTH_ENABLED=true\nEMPTY=\n\
                    TOKEN_TTL=3600\nAWS_REGION = 'eu-west-1'\nAPI_URL=http://localhost:8080/api/v1\n\
                    DB_HOST=127.0.0.1\nREDIS_URL=redis://cache:6379/0\nSAME=${OTHER}\nWORKERS=4\n\
                    SESSION_DRIVER=database\nSESSION_LIFETIME=120\nFLASK_APP=app.py\nDB=\"file:./dev.db\"\n\
                    JWT_EXPIRES_IN=7d\nRUST_LOG=info,sqlx=warn\nKAFKA_BROKERS=localhost:9092\n\
                    NODE_OPTIONS=--max-old-space-size=4096\nURI=mongodb://app:${PASSWORD}@db/x?w=majority\n";
        assert_eq!(redact(text), text);
        assert!(!Plain::load().unwrap().has_secret(text));
    }

    #[test]
    fn utf16_is_read_in_either_order() {
        for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let file = "\u{feff}PORT=3000\r\nKEY=hunter2\r\n".encode_utf16().flat_map(bytes);
            assert_eq!(redact(&decode(&Vec::from_iter(file))), "PORT=3000\nKEY=X\n");
        }
    }

    #[test]
    fn a_value_in_doubt_is_a_secret() {
        for (line, expected) in [
            ("STRIPE=sk_live_51Habcdefgh", "STRIPE=X"),
            ("ANYTHING=hunter2", "ANYTHING=X"),
            ("DB_PASSWORD=dev", "DB_PASSWORD=X"),
            ("PIN=1234", "PIN=X"),
            ("APP_NAME=a\rX=abc", "APP_NAME=X"),
            ("DB_OPTIONS=password=dev", "DB_OPTIONS=X"),
            ("ACCOUNT=12345678901", "ACCOUNT=X"),
            ("DB_NAME=aB3dE5gH7j", "DB_NAME=X"),
            ("PORT=3000 # root's password is hunter2", "PORT=3000"),
            ("PORT=3000#hunter2", "PORT=X"),
            ("apiKey='it\\'s'", "apiKey='X'"),
            (
                "DB=postgres://app:p@ss@db:5432/app?sslmode=require",
                "DB=postgres://app:X@db:5432/app?sslmode=require",
            ),
            ("DB=postgres://app:app@db/x", "DB=postgres://X:X@db/x"),
            ("DB=postgres://app:a/b@db/x", "DB=X"),
            ("URL=https://a.example/x?key=abc&abc9", "URL=https://a.example/x?key=X"),
            ("URL=https://a.example/T0A1B2/zY9xW8vU", "URL=https://a.example/X"),
            ("WEBHOOK=https://a.example/topic", "WEBHOOK=https://a.example/X"),
            ("SENTRY=https://abc@a.example/1", "SENTRY=https://X@a.example/1"),
        ] {
            assert_eq!(redact(line), format!("{expected}\n"));
        }
    }

    #[test]
    fn nothing_shows_of_comments_or_of_values_that_span_lines() {
        let text = "\u{feff}A=1\r\n# OLD=hunter2\nhunter2\nKEY=\"-----BEGIN\nPORT=22\n-----END\"\n\
                    BARE=-----BEGIN\nMIIEvQIBADANBg==\nMIIEvQIBADANBgk=\n-----END\nOPEN='a\nPORT=23";
        assert_eq!(redact(text), "A=1\nKEY=\"X\"\nBARE=X\nOPEN='X'\n");
    }

    #[test]
    fn an_npmrc_keeps_only_its_plain_settings() {
        let plain = "legacy-peer-deps=true\n@acme:registry=https://npm.example/all/\n";
        let text = format!("//npm.example/:_authToken=abc\n_auth=abc\n{plain}");
        assert_eq!(Plain::load().unwrap().trim(&text), plain);
    }

    #[test]
    fn what_a_provider_holds_becomes_its_placeholder() {
        assert_eq!(redact("MINE=\"ghp_held\"\nGH_TOKEN=another"), "MINE=\"<gh>\"\nGH_TOKEN=<gh>\n");
    }

    #[test]
    fn no_generated_key_shows_under_any_name() {
        let (mut random, plain) = (fastrand::Rng::with_seed(17), Plain::load().unwrap());
        for _ in 0..2000 {
            let key = String::from_iter((0..random.usize(16..50)).map(|_| random.alphanumeric()));
            let form =
                ["N_HOST=@", "NAME='@'", "U=http://h/@", "U=http://@", "U=a://@:b@h", "#@", "@="];
            let line = random.choice(form).unwrap().replacen('@', &key, 1);
            assert!(!plain.redact(&line, &Placeholders::default()).contains(&key), "{line}");
        }
    }
}
