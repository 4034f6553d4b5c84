//! Finds what a user already has, for `--from-existing`. It runs in the user's own process.

mod aws;
mod registries;
mod tools;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::profile::{
    CodingAgent, Config, Credential, Grant, Profile, SavedLogin, Strategy, expand_home, material,
};
use crate::secret::Secret;
use crate::stored::{Inputs, LoginFile, LoginFileError, ProviderError};

/// What was found, and where it was looked for.
#[derive(Debug, Default)]
pub struct Discovery {
    pub found: Vec<Found>,
    pub logins: Vec<FoundLogin>,
    pub config: Config,
    /// The variables and files that had nothing, for a message.
    pub searched: Vec<String>,
    /// A key and a host for which to try `gh auth token --hostname HOST`: gh keeps newer logins in
    /// the system's keyring.
    pub ask_gh: Option<(String, String)>,
}

#[derive(Debug)]
pub struct Found {
    pub key: String,
    pub value: Secret,
    /// The variable or file that had it.
    pub origin: String,
}

/// A login file for the agent to import.
#[derive(Debug, PartialEq, Eq)]
pub struct FoundLogin {
    pub credential: String,
    pub path: PathBuf,
}

impl Discovery {
    /// Adds what was found to `inputs`, whose own values win.
    pub fn add_to(self, inputs: &mut Inputs) {
        inputs
            .credentials
            .splice(..0, self.found.into_iter().map(|found| (found.key, found.value)));
        for (key, value) in self.config {
            inputs.config.entry(key).or_insert(value);
        }
        let has_token =
            |(key, _): &(String, Secret)| key.to_lowercase().ends_with(material::REFRESH_TOKEN);
        if !inputs.credentials.iter().any(has_token) {
            inputs.login_files.extend(self.logins.into_iter().map(|l| (l.credential, l.path)));
        }
    }
}

/// Looks in the variables that `env` gives and the files that `read` gives.
pub fn discover(
    profile: &Profile,
    config: &Config,
    home: &Path,
    env: &dyn Fn(&str) -> Option<String>,
    read: &dyn Fn(&Path) -> io::Result<Vec<u8>>,
) -> Result<Discovery, ProviderError> {
    let (server, profile) = (profile.server(config), profile.configured(config)?);
    let agent = profile.agent.as_ref();
    let mut search = Search { home, agent, env, read, result: Discovery::default() };
    let wanted = |credential: &&Credential| {
        let listed = profile.discovery.as_ref().map(|discovery| &discovery.credentials);
        credential.strategy() != Strategy::External
            && !credential.self_hosted_only
            && listed.is_none_or(|names| names.is_empty() || names.contains(&credential.name))
    };
    // The parts of an AWS key come from one place.
    let has_aws = profile.credentials.iter().any(|c| c.saved_login == Some(SavedLogin::Aws));
    let follows = |index| {
        profile.aws_keys().is_some_and(|keys| has_aws && keys.contains(index) && index != keys.id)
    };
    let leading = profile.credentials.iter().enumerate().filter(|(index, _)| !follows(*index));
    for credential in leading.map(|(_, credential)| credential).filter(wanted) {
        search.material(credential)?;
        let server = server.as_ref();
        let found = match credential.saved_login {
            Some(SavedLogin::Aws) => {
                search.aws(&profile, config)?;
                true
            }
            Some(SavedLogin::Gh) => {
                let host = server.map(|server| server.origin.authority());
                search.gh(credential, host.or_else(|| profile.env.get("GH_HOST").cloned()))?
            }
            // What is saved for this very server wins over a variable, which may be for another.
            Some(SavedLogin::Npmrc) => {
                search.npmrc(credential, server)? || search.usual(credential)?
            }
            Some(SavedLogin::Netrc) => {
                search.netrc(credential, server)? || search.usual(credential)?
            }
            Some(SavedLogin::Codex) | None => search.usual(credential)?,
        };
        // What a tool has saved is its vendor's, and not for a server of the user's own.
        if !found && server.is_none() {
            if credential.saved_login == Some(SavedLogin::Codex) {
                search.codex_key(credential)?;
            }
            search.saved_key(credential)?;
        }
    }
    for name in profile.discovery.iter().flat_map(|discovery| &discovery.config_env_vars) {
        let value = search.variable(name);
        search.result.config.extend(value.map(|value| (name.clone(), value)));
    }
    Ok(search.result)
}

struct Search<'a> {
    home: &'a Path,
    agent: Option<&'a CodingAgent>,
    env: &'a dyn Fn(&str) -> Option<String>,
    read: &'a dyn Fn(&Path) -> io::Result<Vec<u8>>,
    result: Discovery,
}

impl Search<'_> {
    fn variable(&self, name: &str) -> Option<String> {
        (self.env)(name).filter(|value| !value.trim().is_empty())
    }

    fn variables(&mut self, key: &str, names: &[String]) -> bool {
        let found = names.iter().find_map(|name| Some((name, self.variable(name)?)));
        match &found {
            Some((name, value)) => self.keep(key, value.as_str().into(), format!("${name}")),
            None => self.result.searched.extend(names.iter().map(|name| format!("${name}"))),
        }
        found.is_some()
    }

    fn usual(&mut self, credential: &Credential) -> Result<bool, LoginFileError> {
        Ok(self.login_file(credential)? || self.variables(&credential.name, &credential.env_vars))
    }

    fn keep(&mut self, key: &str, value: Secret, origin: String) {
        self.result.found.push(Found { key: key.to_owned(), value, origin });
    }

    /// Expands `~`, and follows a variable that moves a coding agent's folder.
    fn locate(&self, path: &str) -> PathBuf {
        let moved = || {
            let within = Path::new(path.strip_prefix("~/")?);
            let (folder, usual) = self.agent?.moved(within, self.env)?;
            Some(folder.join(within.strip_prefix(usual).ok()?))
        };
        moved().unwrap_or_else(|| expand_home(path, self.home))
    }

    fn file(&mut self, path: &Path) -> Result<Option<Vec<u8>>, LoginFileError> {
        self.result.searched.push(path.display().to_string());
        match (self.read)(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(|error| LoginFileError::unreadable(path, &error)),
        }
    }

    fn text(&mut self, path: &Path) -> Result<String, LoginFileError> {
        Ok(String::from_utf8_lossy(&self.file(path)?.unwrap_or_default()).into_owned())
    }

    /// The file that a variable names, or else the usual one.
    fn named_by(&self, variable: &str, usual: &str) -> PathBuf {
        expand_home(self.variable(variable).as_deref().unwrap_or(usual), self.home)
    }

    fn material(&mut self, credential: &Credential) -> Result<(), LoginFileError> {
        let Some(refresh) = &credential.refresh else { return Ok(()) };
        let key = |name: &str| format!("{}.{name}", credential.name);
        self.variables(&key(material::CLIENT_SECRET), refresh.client_secret_env.as_slice());
        if refresh.grant() == Some(Grant::ServiceAccount)
            && let Some(path) = self.variable("GOOGLE_APPLICATION_CREDENTIALS")
            && let Some(bytes) = self.file(Path::new(&path))?
        {
            let text = String::from_utf8_lossy(&bytes).into_owned();
            self.keep(&key(material::SERVICE_ACCOUNT_KEY), text.into(), path);
        }
        Ok(())
    }

    fn login_file(&mut self, credential: &Credential) -> Result<bool, LoginFileError> {
        let Some(source) = credential.source() else { return Ok(false) };
        let path = self.locate(source);
        let Some(bytes) = self.file(&path)? else { return Ok(false) };
        let within = credential.refresh.as_ref().and_then(|refresh| refresh.source_path.as_deref());
        let found = LoginFile::parse(&path, within, &bytes)?.is_some();
        if found {
            self.result.logins.push(FoundLogin { credential: credential.name.clone(), path });
        }
        Ok(found)
    }
}
