//! A profile's declaration of how a short-lived credential is renewed.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::is_default;

/// Names of the material that refreshing works from.
pub(crate) mod material {
    pub const REFRESH_TOKEN: &str = "refresh_token";
    pub const CLIENT_ID: &str = "client_id";
    pub const CLIENT_SECRET: &str = "client_secret";
    pub const TENANT_ID: &str = "tenant_id";
    pub const SERVICE_ACCOUNT_KEY: &str = "service_account_key";
    pub const CLIENT_EMAIL: &str = "client_email";
    pub const PRIVATE_KEY: &str = "private_key";
    pub const PRIVATE_KEY_ID: &str = "private_key_id";
    pub const SUBJECT: &str = "subject";
    pub const INSTALLATION_ID: &str = "installation_id";
    pub const REPOSITORIES: &str = "repositories";
    pub const REPOSITORY_IDS: &str = "repository_ids";
    pub const PERMISSIONS: &str = "permissions";
    pub const ROLE_ARN: &str = "role_arn";
    pub const SESSION_NAME: &str = "session_name";
    pub const EXTERNAL_ID: &str = "external_id";
    pub const AWS_REGION: &str = "aws_region";
    pub const AWS_ACCESS_KEY_ID: &str = "aws_access_key_id";
    pub const AWS_SECRET_ACCESS_KEY: &str = "aws_secret_access_key";
    pub const AWS_SESSION_TOKEN: &str = "aws_session_token";

    /// Material that never travels as `--config`, whatever a profile says.
    pub const SECRET: &[&str] = &[
        REFRESH_TOKEN,
        CLIENT_SECRET,
        SERVICE_ACCOUNT_KEY,
        PRIVATE_KEY,
        AWS_SECRET_ACCESS_KEY,
        AWS_SESSION_TOKEN,
    ];
}

/// How a credential is renewed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Refresh {
    pub strategy: Strategy,
    /// An OpenID Connect issuer, whose discovery document supplies the URLs not given here.
    #[serde(skip_serializing_if = "is_default")]
    pub issuer: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub token_url: Option<String>,
    /// For `--login browser`.
    #[serde(skip_serializing_if = "is_default")]
    pub authorization_url: Option<String>,
    /// Extra query parameters for `authorization_url`.
    #[serde(skip_serializing_if = "is_default")]
    pub authorization_params: IndexMap<String, String>,
    /// The loopback redirect that the client has registered. With no port, any free one is used.
    #[serde(skip_serializing_if = "is_default")]
    pub redirect_uri: Option<String>,
    /// For `--login device`.
    #[serde(skip_serializing_if = "is_default")]
    pub device_authorization_url: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub client_id: Option<String>,
    /// The host variable that holds the client secret when the provider is created.
    #[serde(skip_serializing_if = "is_default")]
    pub client_secret_env: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub client_auth: Option<ClientAuth>,
    #[serde(skip_serializing_if = "is_default")]
    pub grant_type: Option<GrantType>,
    /// How the token endpoint wants its request body.
    #[serde(skip_serializing_if = "is_default")]
    pub encoding: Option<BodyEncoding>,
    #[serde(skip_serializing_if = "is_default")]
    pub scopes: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub audience: Option<String>,
    /// A workload's identity token on the host, read again for each exchange.
    #[serde(skip_serializing_if = "is_default")]
    pub subject_token_file: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub subject_token_type: Option<String>,
    /// Seconds after which a token is replaced even if still valid: 7200 by default, 0 for never.
    #[serde(deserialize_with = "seconds", skip_serializing_if = "is_default")]
    #[schemars(with = "Option<Span>")]
    pub max_lifetime: Option<u32>,
    /// Seconds before expiry at which a token is replaced: 600 by default.
    #[serde(deserialize_with = "seconds", skip_serializing_if = "is_default")]
    #[schemars(with = "Option<Span>")]
    pub lead_time: Option<u32>,
    /// A tool's JSON login file, which `--from-existing` imports and then shares with the tool.
    #[serde(skip_serializing_if = "is_default")]
    pub source: Option<String>,
    /// The dotted path to the login's object in `source`.
    #[serde(skip_serializing_if = "is_default")]
    pub source_path: Option<String>,
    /// For `external`: the token, in the sandbox.
    #[serde(skip_serializing_if = "is_default")]
    pub token_file: Option<String>,
    /// For `external`: when it expires, in the sandbox.
    #[serde(skip_serializing_if = "is_default")]
    pub expiry_file: Option<String>,
    /// Inputs that `provider create` asks for.
    #[serde(skip_serializing_if = "is_default")]
    pub material: Vec<Material>,
    /// For `aws_sts_assume_role`: the credentials that take the rest of the reply.
    #[serde(skip_serializing_if = "is_default")]
    pub additional_outputs: Vec<AdditionalOutput>,

    /// Another spelling of `lead_time`.
    #[serde(skip_serializing)]
    refresh_before_seconds: Option<u32>,
    /// Another spelling of `lead_time`.
    #[serde(deserialize_with = "seconds", skip_serializing)]
    #[schemars(with = "Option<Span>")]
    refresh_before: Option<u32>,
    /// Another spelling of `max_lifetime`.
    #[serde(skip_serializing)]
    max_lifetime_seconds: Option<u32>,
}

/// Seconds, or a duration such as `300s` or `1h`.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected seconds, or a duration such as `300s`")]
enum Span {
    Seconds(f64),
    Text(String),
}

/// Rounds up, since 0 means never.
fn seconds<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    let seconds = match Option::deserialize(from)? {
        None => return Ok(None),
        Some(Span::Seconds(seconds)) => Some(seconds),
        Some(Span::Text(text)) => {
            let duration = text.parse::<jiff::SignedDuration>().ok();
            duration.map(|duration| duration.as_secs_f64()).or_else(|| text.parse().ok())
        }
    };
    match seconds.filter(|seconds| (0.0..=f64::from(u32::MAX)).contains(seconds)) {
        Some(seconds) => Ok(Some(seconds.ceil() as u32)),
        None => Err(serde::de::Error::custom("expected seconds, or a duration such as `300s`")),
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(extend("enum" = [
    "static", "external", "oauth2", "oauth2_refresh_token", "oauth2_client_credentials",
    "client_credentials", "oidc", "oauth2_token_exchange", "google_service_account_jwt",
    "aws_sts_assume_role", "github_app_installation",
]))]
pub enum Strategy {
    #[default]
    Static,
    External,
    #[serde(alias = "oauth2_refresh_token")]
    Oauth2,
    #[serde(alias = "client_credentials")]
    Oauth2ClientCredentials,
    #[serde(alias = "oauth2_token_exchange")]
    Oidc,
    GoogleServiceAccountJwt,
    AwsStsAssumeRole,
    GithubAppInstallation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(extend("enum" = [
    "refresh_token", "client_credentials", "token_exchange",
    "urn:ietf:params:oauth:grant-type:token-exchange",
]))]
pub enum GrantType {
    RefreshToken,
    ClientCredentials,
    #[serde(alias = "urn:ietf:params:oauth:grant-type:token-exchange")]
    TokenExchange,
}

/// Where the client secret goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClientAuth {
    Body,
    Basic,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BodyEncoding {
    Form,
    Json,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Material {
    pub name: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub required: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub secret: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AdditionalOutput {
    pub output: Output,
    pub credential: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Output {
    SecretAccessKey,
    SessionToken,
}

/// The exchange that yields a new token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grant {
    RefreshToken,
    ClientCredentials,
    TokenExchange,
    ServiceAccount,
    AssumeRole,
    GithubApp,
}

impl Strategy {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Static => "static",
            Self::External => "external",
            Self::Oauth2 => "oauth2",
            Self::Oauth2ClientCredentials => "oauth2_client_credentials",
            Self::Oidc => "oidc",
            Self::GoogleServiceAccountJwt => "google_service_account_jwt",
            Self::AwsStsAssumeRole => "aws_sts_assume_role",
            Self::GithubAppInstallation => "github_app_installation",
        }
    }
}

impl Refresh {
    /// `None` where the agent exchanges nothing.
    pub(crate) fn grant(&self) -> Option<Grant> {
        Some(match (self.strategy, self.grant_type) {
            (Strategy::Static | Strategy::External, _) => return None,
            (Strategy::GoogleServiceAccountJwt, _) => Grant::ServiceAccount,
            (Strategy::AwsStsAssumeRole, _) => Grant::AssumeRole,
            (Strategy::GithubAppInstallation, _) => Grant::GithubApp,
            (Strategy::Oauth2ClientCredentials, _) | (_, Some(GrantType::ClientCredentials)) => {
                Grant::ClientCredentials
            }
            (_, Some(GrantType::TokenExchange)) => Grant::TokenExchange,
            (_, None) if self.subject_token_file.is_some() => Grant::TokenExchange,
            (_, Some(GrantType::RefreshToken) | None) => Grant::RefreshToken,
        })
    }

    pub(crate) fn token_url(&self) -> Option<&str> {
        let is_google = self.strategy == Strategy::GoogleServiceAccountJwt;
        self.token_url.as_deref().or(is_google.then_some("https://oauth2.googleapis.com/token"))
    }

    /// Whether the agent could run a login itself.
    pub(crate) fn can_log_in(&self) -> bool {
        [&self.issuer, &self.authorization_url, &self.device_authorization_url]
            .iter()
            .any(|url| url.is_some())
    }

    /// Every name of material that may be given.
    pub(crate) fn material_names(&self) -> impl Iterator<Item = &str> {
        use material::*;
        let known: &[&str] = match self.grant() {
            None => &[],
            Some(Grant::RefreshToken) => &[REFRESH_TOKEN, CLIENT_ID, CLIENT_SECRET, TENANT_ID],
            Some(Grant::ClientCredentials | Grant::TokenExchange) => {
                &[CLIENT_ID, CLIENT_SECRET, TENANT_ID]
            }
            Some(Grant::ServiceAccount) => {
                &[SERVICE_ACCOUNT_KEY, CLIENT_EMAIL, PRIVATE_KEY, PRIVATE_KEY_ID, SUBJECT]
            }
            Some(Grant::GithubApp) => &[
                CLIENT_ID,
                INSTALLATION_ID,
                PRIVATE_KEY,
                REPOSITORIES,
                REPOSITORY_IDS,
                PERMISSIONS,
            ],
            Some(Grant::AssumeRole) => &[
                ROLE_ARN,
                SESSION_NAME,
                EXTERNAL_ID,
                AWS_REGION,
                AWS_ACCESS_KEY_ID,
                AWS_SECRET_ACCESS_KEY,
                AWS_SESSION_TOKEN,
            ],
        };
        let declared = self.material.iter().map(|material| material.name.as_str());
        known.iter().copied().chain(declared.filter(|name| !known.contains(name)))
    }

    pub(crate) fn is_secret(&self, name: &str) -> bool {
        material::SECRET.contains(&name) || self.material.iter().any(|m| m.secret && m.name == name)
    }

    pub(super) fn normalize(&mut self) -> Result<(), String> {
        if self.refresh_before.is_some() && self.refresh_before_seconds.is_some() {
            return Err("`refresh` gives `refresh_before` twice, in two spellings".into());
        }
        let before = self.refresh_before.take().or(self.refresh_before_seconds.take());
        let spellings = [
            (&mut self.lead_time, before, "lead_time"),
            (&mut self.max_lifetime, self.max_lifetime_seconds.take(), "max_lifetime"),
        ];
        for (ours, theirs, key) in spellings {
            if ours.is_some() && theirs.is_some() {
                return Err(format!("`refresh` gives `{key}` twice, in two spellings"));
            }
            *ours = ours.or(theirs);
        }
        Ok(())
    }
}
