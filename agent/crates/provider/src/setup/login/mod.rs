//! Logins that the agent runs itself, for a user who has no login file to import.
//!
//! Each ends in a `(key, refresh token)` pair to add to [`Inputs::credentials`](crate::Inputs).

mod browser;
mod device;

pub use browser::BrowserLogin;
pub use device::{DeviceLogin, DevicePoll, DevicePrompt};

use crate::profile::{Grant, material};
use crate::refresh::oauth::{Client, Tokens};
use crate::refresh::{Http, RefreshError};
use crate::secret::Secret;
use crate::stored::{Provider, Renewable};

#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error("profile '{0}' has no OAuth login")]
    NoLogin(String),
    #[error("profile '{profile}' has no `{key}`, which --login {kind} needs")]
    Unsupported { profile: String, kind: &'static str, key: &'static str },
    #[error("a login needs an OAuth client: pass --config client_id=ID")]
    NoClient,
    /// The listener should answer it with an error and go on waiting.
    #[error("this redirect does not belong to the login under way")]
    ForeignRedirect,
    #[error("the login was refused ({0})")]
    Refused(&'static str),
    #[error("the code expired before the login was approved")]
    Expired,
    #[error("the server issued no refresh token; the profile may need the scope `offline_access`")]
    NoRefreshToken,
    #[error(transparent)]
    Server(#[from] RefreshError),
}

/// What both flows start from.
#[derive(Debug)]
struct Login {
    profile: String,
    credential: String,
    client: Client,
    scope: String,
}

impl Login {
    /// The first credential that a login can supply.
    fn target(provider: &Provider) -> Result<Renewable<'_>, LoginError> {
        let candidate =
            provider.credentials().enumerate().find_map(|(index, (credential, state))| {
                let refresh = credential.refresh.as_ref()?;
                let grant = refresh.grant().filter(|grant| *grant == Grant::RefreshToken)?;
                Some(Renewable { index, credential, refresh, grant, state })
            });
        candidate.ok_or_else(|| LoginError::NoLogin(provider.profile().id.clone()))
    }

    async fn new(provider: &Provider, http: &dyn Http) -> Result<Self, LoginError> {
        let target = Self::target(provider)?;
        target.material(material::CLIENT_ID).ok_or(LoginError::NoClient)?;
        Ok(Self {
            profile: provider.profile().id.clone(),
            credential: target.credential.name.clone(),
            client: Client::new(target, http).await?,
            scope: target.refresh.scopes.join(" "),
        })
    }

    fn scope(&self) -> Option<(&str, &str)> {
        (!self.scope.is_empty()).then_some(("scope", &self.scope))
    }

    fn unsupported(&self, kind: &'static str, key: &'static str) -> LoginError {
        LoginError::Unsupported { profile: self.profile.clone(), kind, key }
    }

    fn input(&self, tokens: Tokens) -> Result<(String, Secret), LoginError> {
        let key = format!("{}.{}", self.credential, material::REFRESH_TOKEN);
        Ok((key, tokens.refresh.ok_or(LoginError::NoRefreshToken)?))
    }
}
