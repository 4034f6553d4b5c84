//! The keys that gh and the coding agents have saved.

use std::collections::BTreeMap;
use std::path::PathBuf;

use keyfence_policy::document;
use serde::Deserialize;
use serde_json::Value;

use super::Search;
use crate::profile::{Credential, SavedKey};
use crate::secret::Secret;
use crate::stored::LoginFileError;

impl Search<'_> {
    pub(super) fn saved_key(&mut self, credential: &Credential) -> Result<(), LoginFileError> {
        for SavedKey { file, at } in &credential.saved_in {
            let path = self.locate(&format!("~/{}", file.relative().display()));
            let text = self.text(&path)?;
            let key = match at {
                _ if text.trim().is_empty() => None,
                Some(at) => {
                    let all: Value = serde_json::from_str(&text).map_err(|error| {
                        LoginFileError::new(&path, format!("is malformed at line {}", error.line()))
                    })?;
                    let found = at.split('.').try_fold(&all, |value, key| value.get(key));
                    found.and_then(Value::as_str).map(str::to_owned)
                }
                None if path.to_string_lossy().ends_with(".env") => {
                    credential.env_vars.iter().find_map(|name| assigned(&text, name))
                }
                None => Some(text),
            };
            // These say which command or variable has the key.
            let is_key = |key: &String| !key.is_empty() && !key.starts_with(['!', '$', '{']);
            if let Some(key) = key.filter(is_key) {
                self.keep(&credential.name, key.into(), path.display().to_string());
                break;
            }
        }
        Ok(())
    }

    /// As gh chooses: the variables of github.com are never for an Enterprise Server.
    pub(super) fn gh(
        &mut self,
        credential: &Credential,
        host: Option<String>,
    ) -> Result<bool, LoginFileError> {
        let host = host.unwrap_or("github.com".into());
        let mut names = credential.env_vars.clone();
        names.sort_by_key(|name| name == "GITHUB_TOKEN");
        if host != "github.com" && !host.ends_with(".ghe.com") {
            names.retain(|name| name != "GH_TOKEN" && name != "GITHUB_TOKEN");
            names.extend(["GH_ENTERPRISE_TOKEN", "GITHUB_ENTERPRISE_TOKEN"].map(String::from));
        }
        if !self.variables(&credential.name, &names) {
            self.gh_login(credential, &host)?;
        }
        Ok(true)
    }

    pub(super) fn codex_key(&mut self, credential: &Credential) -> Result<(), LoginFileError> {
        #[derive(Deserialize)]
        struct Saved {
            auth_mode: Option<String>,
            #[serde(rename = "OPENAI_API_KEY")]
            key: Option<Secret>,
        }

        let path = self.locate("~/.codex/auth.json");
        let Some(bytes) = self.file(&path)? else { return Ok(()) };
        let saved: Saved = serde_json::from_slice(&bytes).map_err(|error| {
            LoginFileError::new(&path, format!("is malformed at line {}", error.line()))
        })?;
        // A subscription login may leave a key there too, which Codex does not use.
        let is_used = saved.auth_mode.is_none_or(|mode| mode == "apikey");
        if let Some(key) = saved.key.filter(|key| is_used && !key.expose().is_empty()) {
            self.keep(&credential.name, key, path.display().to_string());
        }
        Ok(())
    }

    fn gh_login(&mut self, credential: &Credential, host: &str) -> Result<(), LoginFileError> {
        #[derive(Deserialize)]
        struct Account {
            oauth_token: Option<Secret>,
        }

        let folder = self.variable("GH_CONFIG_DIR").map(PathBuf::from).unwrap_or_else(|| {
            let base = self.variable("XDG_CONFIG_HOME");
            base.map_or_else(|| self.home.join(".config"), PathBuf::from).join("gh")
        });
        let path = folder.join("hosts.yml");
        let bytes = self.file(&path)?.filter(|bytes| !bytes.trim_ascii().is_empty());
        let hosts =
            bytes.map(|bytes| document::read::<BTreeMap<String, Option<Account>>>("", &bytes));
        // The reader's own message may quote the token.
        let hosts = hosts.transpose().map_err(|error| {
            LoginFileError::new(&path, format!("is malformed at line {}", error.position.line))
        })?;
        match hosts.and_then(|mut hosts| hosts.remove(host)??.oauth_token) {
            Some(token) => self.keep(&credential.name, token, path.display().to_string()),
            None => self.result.ask_gh = Some((credential.name.clone(), host.to_owned())),
        }
        Ok(())
    }
}

/// What the last line for `name` in a `.env` file gives it.
fn assigned(text: &str, name: &str) -> Option<String> {
    text.lines().rev().find_map(|line| {
        let (key, value) = line.trim().trim_start_matches("export ").split_once('=')?;
        let word = value.split_whitespace().next().filter(|_| key.trim() == name)?;
        Some(word.trim_matches(['"', '\'']).to_owned())
    })
}
