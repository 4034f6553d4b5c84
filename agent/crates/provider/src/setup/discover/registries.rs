//! The credential that a package manager has saved for a private registry.

use super::Search;
use crate::profile::{BaseUrl, Credential};
use crate::stored::LoginFileError;

impl Search<'_> {
    pub(super) fn npmrc(
        &mut self,
        credential: &Credential,
        server: Option<&BaseUrl>,
    ) -> Result<bool, LoginFileError> {
        let Some(server) = server else { return Ok(false) };
        let path = self.named_by("NPM_CONFIG_USERCONFIG", "~/.npmrc");
        let (text, registry) =
            (self.text(&path)?, format!("//{}{}/", server.origin.authority(), server.path));
        let tokens = text.lines().filter_map(|line| {
            let (key, value) = line.split_once('=')?;
            let place = key.trim().strip_suffix(":_authToken")?.trim_end_matches('/');
            let is_its = place.starts_with("//") && registry.starts_with(&format!("{place}/"));
            is_its.then(|| (place.len(), value.trim().trim_matches('"')))
        });
        let token = tokens.max_by_key(|(length, _)| *length).and_then(|(_, token)| {
            match token.strip_prefix("${").and_then(|name| name.strip_suffix('}')) {
                Some(name) => self.variable(name),
                None => Some(token.to_owned()),
            }
        });
        let keep =
            |token: String| self.keep(&credential.name, token.into(), path.display().to_string());
        Ok(token.map(keep).is_some())
    }

    pub(super) fn netrc(
        &mut self,
        credential: &Credential,
        server: Option<&BaseUrl>,
    ) -> Result<bool, LoginFileError> {
        let Some(server) = server else { return Ok(false) };
        let path = self.named_by("NETRC", "~/.netrc");
        let pair = login_at(&self.text(&path)?, server.origin.host.as_str());
        let keep =
            |pair: String| self.keep(&credential.name, pair.into(), path.display().to_string());
        Ok(pair.map(keep).is_some())
    }
}

/// `USER:PASSWORD` for this very machine. The `default` entry is not taken.
fn login_at(netrc: &str, host: &str) -> Option<String> {
    let lines = netrc.lines().filter(|line| !line.trim_start().starts_with('#'));
    let mut words = lines.flat_map(str::split_whitespace).map(|word| word.trim_matches('"'));
    let (mut is_here, mut user, mut password) = (false, "", None);
    while let Some(word) = words.next() {
        match word {
            "machine" | "default" if is_here => break,
            "machine" => is_here = words.next()?.eq_ignore_ascii_case(host),
            "login" if is_here => user = words.next()?,
            "password" if is_here => password = words.next(),
            "login" | "password" | "account" => drop(words.next()),
            _ => {}
        }
    }
    Some(format!("{user}:{}", password?))
}
