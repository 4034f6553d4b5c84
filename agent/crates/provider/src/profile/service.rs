//! What a profile says of its service beyond endpoints: inference, and how to test a credential.

use std::str::FromStr;

use http::{HeaderMap, Method};
use indexmap::IndexMap;
use keyfence_policy::HOST_GATEWAY;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Origin, Program, is_default};
use crate::secret::encoding;

/// Makes a provider reachable through inference.local.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Inference {
    pub base_url: BaseUrl,
    pub protocols: Vec<Protocol>,
    /// Added to a request that lacks them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub default_headers: IndexMap<String, String>,
    /// Those of `default_headers` that are lists, whose value is added to the client's own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub merged_headers: Vec<String>,
    /// The programs that may use the route, if not all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub binaries: Vec<Program>,
}

impl Inference {
    pub(crate) fn main_protocol(&self) -> Protocol {
        let mut protocols = self.protocols.iter().copied();
        protocols.find(|p| *p != Protocol::ModelDiscovery).unwrap_or(Protocol::ModelDiscovery)
    }

    /// The default headers, which were checked when the profile was read.
    pub(crate) fn headers(&self) -> HeaderMap {
        let header =
            |(name, value): (&String, &String)| Some((name.parse().ok()?, value.parse().ok()?));
        self.default_headers.iter().filter_map(header).collect()
    }
}

/// An http or https URL with no query.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct BaseUrl {
    /// It always has a port.
    pub origin: Origin,
    /// With no slash at its end.
    pub path: String,
}

impl BaseUrl {
    /// The upstream's path for a request to `/v1/...`. A base with a version keeps its own.
    pub(crate) fn join(&self, path: &str) -> String {
        let is_version =
            |part: &str| part.strip_prefix('v').is_some_and(|n| n.starts_with(char::is_numeric));
        let versioned = self.path.split('/').any(is_version);
        format!("{}{}", self.path, path.strip_prefix("/v1").filter(|_| versioned).unwrap_or(path))
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("a base URL starts with https:// or http://")?;
        if url.query().or(url.fragment()).or(url.password()).is_some() || !url.username().is_empty()
        {
            return Err("a base URL has no user, password, query or fragment".into());
        }
        let mut origin: Origin = url.host_str().unwrap_or_default().parse()?;
        (origin.port, origin.plain) = (url.port_or_known_default(), url.scheme() == "http");
        if origin.host.is_wildcard() {
            return Err("a base URL names one host".into());
        }
        if origin.host.is_loopback() {
            return Err(format!(
                "a sandbox has its own loopback; call this machine {HOST_GATEWAY}"
            ));
        }
        Ok(Self { origin, path: url.path().trim_end_matches('/').to_owned() })
    }
}

impl TryFrom<String> for BaseUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<BaseUrl> for String {
    fn from(url: BaseUrl) -> Self {
        url.origin.url() + &url.path
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    AnthropicMessages,
    OpenaiChatCompletions,
    OpenaiCompletions,
    OpenaiResponses,
    OpenaiEmbeddings,
    ModelDiscovery,
}

impl Protocol {
    const ALL: [Self; 6] = [
        Self::AnthropicMessages,
        Self::OpenaiChatCompletions,
        Self::OpenaiCompletions,
        Self::OpenaiResponses,
        Self::OpenaiEmbeddings,
        Self::ModelDiscovery,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::AnthropicMessages => "anthropic_messages",
            Self::OpenaiChatCompletions => "openai_chat_completions",
            Self::OpenaiCompletions => "openai_completions",
            Self::OpenaiResponses => "openai_responses",
            Self::OpenaiEmbeddings => "openai_embeddings",
            Self::ModelDiscovery => "model_discovery",
        }
    }

    /// Its main request.
    pub(crate) fn request(self) -> (Method, &'static str) {
        match self {
            Self::AnthropicMessages => (Method::POST, "/v1/messages"),
            Self::OpenaiChatCompletions => (Method::POST, "/v1/chat/completions"),
            Self::OpenaiCompletions => (Method::POST, "/v1/completions"),
            Self::OpenaiResponses => (Method::POST, "/v1/responses"),
            Self::OpenaiEmbeddings => (Method::POST, "/v1/embeddings"),
            Self::ModelDiscovery => (Method::GET, "/v1/models"),
        }
    }

    /// The protocol of a request, whose path must be spelt exactly as SDKs spell it.
    pub(crate) fn of(method: &Method, path: &str) -> Option<Self> {
        if path.strip_prefix("/v1/responses").is_some_and(|rest| is_of_responses(method, rest)) {
            return Some(Self::OpenaiResponses);
        }
        Self::ALL.into_iter().find(|protocol| {
            let (own_method, own_path) = protocol.request();
            let rest = path.strip_prefix(own_path).filter(|_| own_method == method);
            rest.is_some_and(|rest| match protocol {
                _ if rest.is_empty() => true,
                Self::AnthropicMessages => rest == "/count_tokens",
                Self::ModelDiscovery => rest.strip_prefix('/').is_some_and(is_model_id),
                _ => false,
            })
        })
    }
}

/// The rest of the Responses API. A bare GET opens its WebSocket.
fn is_of_responses(method: &Method, rest: &str) -> bool {
    let is_id = |id: &str| {
        !id.is_empty() && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    match (method.as_str(), Vec::from_iter(rest.split('/')).as_slice()) {
        ("GET", [""]) | ("POST", ["", "compact" | "input_tokens"]) => true,
        ("GET" | "DELETE", ["", id])
        | ("GET", ["", id, "input_items"])
        | ("POST", ["", id, "cancel"]) => is_id(id),
        _ => false,
    }
}

/// Such as `meta/llama-3.1:8b`. Nothing in it may lead out of `/v1/models`.
fn is_model_id(id: &str) -> bool {
    encoding::decoded(id).split('/').all(|part| {
        part.starts_with(|c: char| c != '.')
            && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.:@+".contains(&b))
    })
}

/// How `provider create` tests a credential.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Verification {
    #[serde(rename = "type", skip_serializing_if = "is_default")]
    pub probe: Probe,
    #[serde(skip_serializing_if = "is_default")]
    pub endpoint: Option<Origin>,
    /// GET by default.
    #[serde(skip_serializing_if = "is_default")]
    pub method: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub path: Option<String>,
    /// Tried after a 403, for a kind of token that may not call `path`.
    #[serde(skip_serializing_if = "is_default")]
    pub fallback_path: Option<String>,
    /// Any 2xx by default.
    #[serde(skip_serializing_if = "is_default")]
    pub expected_status: Option<u16>,
    /// Fields that the reply must have, for a service that refuses with status 200.
    #[serde(skip_serializing_if = "is_default")]
    pub expected_json: IndexMap<String, serde_json::Value>,
    /// The field of the reply that lists scopes. The `X-OAuth-Scopes` header is always read.
    #[serde(skip_serializing_if = "is_default")]
    pub scopes_field: Option<String>,
    /// The model that an inference probe names. By default, one that does not exist and so is free.
    #[serde(skip_serializing_if = "is_default")]
    pub model: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    #[default]
    Endpoint,
    InferenceProbe,
}
