//! The authorisation code flow with PKCE (RFC 7636) and a loopback redirect (RFC 8252).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use url::Url;

use super::{Login, LoginError};
use crate::profile::Profile;
use crate::refresh::oauth::known_code;
use crate::refresh::{Http, RefreshError};
use crate::secret::Secret;
use crate::stored::Provider;

const REDIRECT: &str = "http://127.0.0.1/callback";

/// A login that waits for the browser to come back.
#[derive(Debug)]
pub struct BrowserLogin {
    login: Login,
    url: Url,
    redirect: Url,
    state: Secret,
    verifier: Secret,
}

impl BrowserLogin {
    /// The loopback port on which to listen, or 0 for any free one.
    pub fn port(profile: &Profile) -> u16 {
        let fixed = profile.refreshes().find_map(|refresh| refresh.redirect_uri.as_ref());
        fixed.and_then(|uri| Url::parse(uri).ok()?.port()).unwrap_or(0)
    }

    /// Begins a login whose redirect comes to `port` on loopback.
    pub async fn start(
        provider: &Provider,
        port: u16,
        http: &dyn Http,
    ) -> Result<Self, LoginError> {
        let refresh = Login::target(provider)?.refresh;
        let login = Login::new(provider, http).await?;
        let url = login.client.authorization_url.clone();
        let mut url = url.ok_or_else(|| login.unsupported("browser", "authorization_url"))?;
        let redirect = Url::parse(refresh.redirect_uri.as_deref().unwrap_or(REDIRECT)).ok();
        let redirect = redirect
            .and_then(|mut redirect| redirect.set_port(Some(port)).ok().map(|()| redirect))
            .ok_or_else(|| login.unsupported("browser", "redirect_uri"))?;
        let (state, verifier) = (random()?, random()?);
        let challenge = URL_SAFE_NO_PAD.encode(boring::sha::sha256(verifier.expose().as_bytes()));
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .extend_pairs(login.client.id.as_deref().map(|id| ("client_id", id)))
            .append_pair("redirect_uri", redirect.as_str())
            .extend_pairs(login.scope())
            .append_pair("state", state.expose())
            .append_pair("code_challenge", &challenge)
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(&refresh.authorization_params);
        Ok(Self { login, url, redirect, state, verifier })
    }

    /// What the user is to open.
    pub fn url(&self) -> &str {
        self.url.as_str()
    }

    /// Takes the request target (or the whole URL) with which the browser came back.
    pub async fn finish(
        &self,
        target: &str,
        http: &dyn Http,
    ) -> Result<(String, Secret), LoginError> {
        let query = target.split_once('?').map_or(target, |(_, query)| query);
        let field = |name: &str| {
            let mut pairs = form_urlencoded::parse(query.as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| Secret::new(value))
        };
        if field("state").as_ref() != Some(&self.state) {
            return Err(LoginError::ForeignRedirect);
        }
        let Some(code) = field("code") else {
            let code = field("error").and_then(|error| known_code(error.expose()));
            return Err(LoginError::Refused(code.unwrap_or("no code came back")));
        };
        let mut fields = vec![
            ("grant_type", "authorization_code"),
            ("code", code.expose()),
            ("redirect_uri", self.redirect.as_str()),
            ("code_verifier", self.verifier.expose()),
        ];
        // Anthropic wants the state once more.
        fields.extend(self.login.client.speaks_json().then_some(("state", self.state.expose())));
        self.login.input(self.login.client.token(&fields, http).await?)
    }
}

fn random() -> Result<Secret, RefreshError> {
    let mut bytes = [0; 32];
    boring::rand::rand_bytes(&mut bytes).map_err(RefreshError::request)?;
    Ok(Secret::new(URL_SAFE_NO_PAD.encode(bytes)))
}
