//! The device code flow (RFC 8628), for a machine with no browser.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;

use super::{Login, LoginError};
use crate::refresh::oauth::{malformed, seconds};
use crate::refresh::{Http, RefreshError};
use crate::secret::Secret;
use crate::stored::Provider;

/// The RFC's default interval, and what it adds on each `slow_down`.
const STEP: Duration = Duration::from_secs(5);
const LONGEST: i64 = 3600;

/// A login that waits for the user to approve it elsewhere.
#[derive(Debug)]
pub struct DeviceLogin {
    login: Login,
    prompt: DevicePrompt,
    device_code: Secret,
    interval: Duration,
    deadline: Instant,
}

/// What the user is shown.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DevicePrompt {
    pub url: String,
    pub user_code: String,
}

impl fmt::Display for DevicePrompt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "  Open {} and enter the code {}", self.url, self.user_code)
    }
}

#[derive(Debug)]
pub enum DevicePoll {
    /// Poll again after this long.
    Wait(Duration),
    Approved(String, Secret),
}

impl DeviceLogin {
    pub async fn start(provider: &Provider, http: &dyn Http) -> Result<Self, LoginError> {
        let login = Login::new(provider, http).await?;
        let url = login.client.device_url.as_ref();
        let url = url.ok_or_else(|| login.unsupported("device", "device_authorization_url"))?;
        let reply = login.client.post(url, login.scope().as_slice(), http).await?;
        // These go to a terminal, so they may hold no escape sequence.
        let text = |key: &str| {
            let text = reply.get(key).and_then(Value::as_str);
            let text = text.filter(|text| !text.contains(char::is_control));
            text.map(str::to_owned).ok_or_else(|| malformed(url, &format!("it has no `{key}`")))
        };
        let duration = |key: &str| {
            let seconds = reply.get(key).and_then(seconds)?.clamp(1, LONGEST);
            Some(Duration::from_secs(seconds.unsigned_abs()))
        };
        // Google calls it `verification_url`.
        let page = text("verification_url").or_else(|_| text("verification_uri"))?;
        let prompt = DevicePrompt { url: page, user_code: text("user_code")? };
        let device_code = text("device_code")?.into();
        let interval = duration("interval").unwrap_or(STEP);
        let deadline = Instant::now() + duration("expires_in").unwrap_or(Duration::from_mins(15));
        Ok(Self { login, prompt, device_code, interval, deadline })
    }

    pub fn prompt(&self) -> &DevicePrompt {
        &self.prompt
    }

    /// Asks the server once.
    pub async fn poll(&mut self, http: &dyn Http) -> Result<DevicePoll, LoginError> {
        if Instant::now() >= self.deadline {
            return Err(LoginError::Expired);
        }
        let fields = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
            ("device_code", self.device_code.expose()),
        ];
        let error = match self.login.client.token(&fields, http).await {
            Ok(tokens) => {
                let (key, token) = self.login.input(tokens)?;
                return Ok(DevicePoll::Approved(key, token));
            }
            Err(error) => error,
        };
        match (error.code(), &error) {
            (Some("authorization_pending"), _) => {}
            (Some("slow_down"), _) | (_, RefreshError::Unreachable { .. }) => self.interval += STEP,
            (Some("expired_token"), _) => return Err(LoginError::Expired),
            (Some(code @ "access_denied"), _) => return Err(LoginError::Refused(code)),
            _ => return Err(error.into()),
        }
        Ok(DevicePoll::Wait(self.interval))
    }

    /// Polls at the server's pace until the login is approved, refused or expired.
    pub async fn wait(mut self, http: &dyn Http) -> Result<(String, Secret), LoginError> {
        loop {
            tokio::time::sleep(self.interval).await;
            if let DevicePoll::Approved(key, token) = self.poll(http).await? {
                return Ok((key, token));
            }
        }
    }
}
