//! A profile's declaration of one credential, and of its place in a request.

use keyfence_policy::{HostPattern, Pattern};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Grant, HomePath, Origin, Refresh, Strategy, is_default};
use crate::secret::placeholder::{SHAPED, placeholder};

/// A secret that a service expects.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Credential {
    pub name: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    /// The variables in which it is found on the host, and which hold its placeholder in a sandbox.
    #[serde(default, skip_serializing_if = "is_default")]
    pub env_vars: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub required: bool,
    /// Its place in a request. Without this, it goes wherever its placeholder stands.
    #[serde(default, skip_serializing_if = "is_default")]
    pub auth: Option<Auth>,
    /// The hosts that get it. By default, that of `inference.base_url`, or else all the profile's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub endpoints: Vec<Origin>,
    /// Hosts with signed addresses, to which a client sends it all the same after a redirect. There an
    /// `Authorization` header with its placeholder is dropped, where it would refuse the request.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dropped_at: Vec<keyfence_policy::HostPattern>,
    /// A shape for SDKs that check one, such as `xoxb-OPENSHELL-RESOLVE-ENV-KEY`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub placeholder: Option<String>,
    /// A tool whose saved login `--from-existing` may use.
    #[serde(default, skip_serializing_if = "is_default")]
    pub saved_login: Option<SavedLogin>,
    /// Files in which `--from-existing` looks next. What they hold never goes to a self-hosted server.
    #[serde(default, skip_serializing_if = "is_default")]
    pub saved_in: Vec<SavedKey>,
    /// The vendor's own service does not take it, so it needs `--config host=`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub self_hosted_only: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub refresh: Option<Refresh>,
    /// Takes its value from another credential's token.
    #[serde(default, skip_serializing_if = "is_default")]
    pub claim: Option<Claim>,

    /// The flat spelling of `auth.style`, with `fill: placeholder`.
    #[serde(default, skip_serializing)]
    auth_style: Option<Style>,
    #[serde(default, skip_serializing)]
    header_name: Option<String>,
    #[serde(default, skip_serializing)]
    query_param: Option<String>,
    #[serde(default, skip_serializing)]
    path_template: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SavedLogin {
    Gh,
    Codex,
    /// The keys, role and region of a profile in `~/.aws`.
    Aws,
    /// A self-hosted registry's token in `~/.npmrc`.
    Npmrc,
    /// A self-hosted server's user and password in `~/.netrc`.
    Netrc,
}

/// A file in which a tool keeps a key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SavedKey {
    pub file: HomePath,
    /// The dotted path to the key, in a JSON file. Without this, a file whose name ends in `.env`
    /// sets one of the credential's variables, and any other is the key itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub at: Option<String>,
}

/// One claim of a JSON Web Token.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Claim {
    /// The name of the credential that is the token.
    pub of: String,
    /// The keys that lead to the claim.
    pub path: Vec<String>,
}

/// Where a credential goes in a request.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Auth {
    pub style: Style,
    #[serde(default, skip_serializing_if = "is_default")]
    pub header_name: Option<String>,
    /// Text before the value in a header, such as `Bot `.
    #[serde(default, skip_serializing_if = "is_default")]
    pub prefix: Option<String>,
    /// The user in Basic authentication, where the credential is the password.
    #[serde(default, skip_serializing_if = "is_default")]
    pub username: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub query_param: Option<String>,
    /// Such as `/bot{credential}/...`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path_template: Option<String>,
    /// A field of a form body in which its placeholder resolves too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub form_field: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fill: Fill,
    #[serde(default, skip_serializing_if = "is_default")]
    pub on_conflict: OnConflict,
    /// Other styles for some hosts or paths. Of those that match, the first is filled, and a
    /// placeholder resolves in any.
    #[serde(default, skip_serializing_if = "is_default")]
    pub overrides: Vec<Auth>,
    /// In an override: the host to which it applies.
    #[serde(default, skip_serializing_if = "is_default")]
    pub host: Option<HostPattern>,
    /// In an override: the paths to which it applies, as a glob.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: Option<Pattern>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Style {
    #[default]
    Bearer,
    Header,
    Basic,
    Query,
    Path,
    /// The value is a certificate and its key, in PEM, for the TLS handshake.
    ClientCertificate,
}

/// When the proxy writes the credential into its slot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fill {
    /// When the slot is empty or holds the placeholder.
    #[default]
    Always,
    /// Only when it holds the placeholder.
    Placeholder,
}

/// What happens when the client has put a value of its own in the slot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnConflict {
    #[default]
    Keep,
    Replace,
    Deny,
}

impl Credential {
    /// What messages call it: its first variable, or its name if it has none.
    pub fn key(&self) -> &str {
        self.env_vars.first().unwrap_or(&self.name)
    }

    pub fn strategy(&self) -> Strategy {
        self.refresh.as_ref().map_or(Strategy::Static, |refresh| refresh.strategy)
    }

    pub(crate) fn is_certificate(&self) -> bool {
        self.auth.as_ref().is_some_and(|auth| auth.style == Style::ClientCertificate)
    }

    /// The login file that the profile names, before `~` is expanded.
    pub fn source(&self) -> Option<&str> {
        let refresh = self.refresh.as_ref().filter(|r| r.grant() == Some(Grant::RefreshToken))?;
        refresh.source.as_deref()
    }

    /// What a sandbox finds in `variable`.
    pub fn placeholder_for(&self, variable: &str) -> String {
        match self.placeholder.as_ref().and_then(|shape| shape.split_once(SHAPED)) {
            Some((prefix, _)) => format!("{prefix}{SHAPED}{variable}"),
            None => placeholder(variable),
        }
    }

    pub(crate) fn spellings(&self) -> impl Iterator<Item = String> {
        let shaped = self.env_vars.iter().filter(|_| self.placeholder.is_some());
        let shaped = shaped.map(|variable| self.placeholder_for(variable));
        self.env_vars.iter().map(|variable| placeholder(variable)).chain(shaped)
    }

    /// Whether its own `endpoints`, if it has any, include `origin`.
    pub(crate) fn may_go_to(&self, origin: &Origin) -> bool {
        let covers = |own: &Origin| own.covers(origin.host.as_str(), origin.port_or_usual());
        self.endpoints.is_empty() || self.endpoints.iter().any(covers)
    }

    /// The `auth` block and its overrides.
    pub(crate) fn auths(&self) -> impl Iterator<Item = &Auth> {
        self.auth.iter().flat_map(|auth| auth.overrides.iter().chain([auth]))
    }

    /// Moves the flat dialect's keys into an `auth` block.
    pub(super) fn normalize(&mut self) -> Result<(), String> {
        if let Some(refresh) = &mut self.refresh {
            refresh.normalize()?;
        }
        let implied = [
            (&self.header_name, Style::Header),
            (&self.query_param, Style::Query),
            (&self.path_template, Style::Path),
        ];
        let implied = implied.into_iter().find_map(|(key, style)| key.is_some().then_some(style));
        let Some(style) = self.auth_style.take().or(implied) else { return Ok(()) };
        if self.auth.is_some() {
            return Err("it has both an `auth` block and flat keys such as `auth_style`".into());
        }
        self.auth = Some(Auth {
            style,
            header_name: self.header_name.take(),
            query_param: self.query_param.take(),
            path_template: self.path_template.take(),
            fill: Fill::Placeholder,
            ..Auth::default()
        });
        Ok(())
    }
}
