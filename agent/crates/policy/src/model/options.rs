//! The small vocabularies of an endpoint.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::OperationType;

/// How an endpoint's traffic is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", try_from = "String")]
#[schemars(!try_from)]
pub enum Protocol {
    /// Not inspected.
    Tcp,
    Rest,
    Websocket,
    Graphql,
    JsonRpc,
    Mcp,
    Git,
}

impl Protocol {
    const ALL: [Self; 7] = [
        Self::Tcp,
        Self::Rest,
        Self::Websocket,
        Self::Graphql,
        Self::JsonRpc,
        Self::Mcp,
        Self::Git,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Rest => "rest",
            Self::Websocket => "websocket",
            Self::Graphql => "graphql",
            Self::JsonRpc => "json-rpc",
            Self::Mcp => "mcp",
            Self::Git => "git",
        }
    }

    /// Whether requests are judged by what their body says.
    pub fn reads_body(self) -> bool {
        matches!(self, Self::Graphql | Self::JsonRpc | Self::Mcp | Self::Git)
    }
}

impl TryFrom<String> for Protocol {
    type Error = super::Invalid;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let known = Self::ALL.into_iter().find(|known| known.as_str().eq_ignore_ascii_case(&text));
        known.ok_or_else(|| {
            let verdict =
                if text.eq_ignore_ascii_case("sql") { "not supported" } else { "unknown" };
            let all = Self::ALL.map(Self::as_str).join(", ");
            super::Invalid::new(format!("protocol `{text}` is {verdict}; use one of: {all}"))
        })
    }
}

text_type!(Protocol);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Tls {
    /// Do not terminate TLS.
    Skip,
    /// Accepted, with no effect.
    Terminate,
    /// Accepted, with no effect.
    Passthrough,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Enforcement {
    #[default]
    Enforce,
    /// Log what would be denied, and let it pass.
    Audit,
}

/// A ready-made set of allow rules.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    /// GET, HEAD and OPTIONS; GraphQL queries; the WebSocket upgrade; git fetch.
    ReadOnly,
    /// Also POST, PUT and PATCH; mutations; client text messages; git push.
    ReadWrite,
    /// Everything.
    Full,
}

impl Access {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::ReadWrite => "read-write",
            Self::Full => "full",
        }
    }
}

/// How requests are signed again with AWS Signature Version 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SigningMode {
    /// Treat the body as the client did.
    #[serde(rename = "sigv4")]
    Sigv4,
    /// Hash the body.
    #[serde(rename = "sigv4:body")]
    Sigv4Body,
    /// Leave the body unsigned.
    #[serde(rename = "sigv4:no_body")]
    Sigv4NoBody,
}

/// An endpoint's signing options, taken together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signing {
    pub mode: SigningMode,
    pub service: Option<String>,
    pub region: Option<String>,
}

/// Binds a provider whose profile has no endpoints to this endpoint and this entry's binaries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialBinding {
    pub provider: String,
}

/// What happens to a GraphQL request that carries only a hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PersistedQueries {
    #[default]
    Deny,
    /// Judge it as `graphql_persisted_queries` describes it.
    AllowRegistered,
}

/// What a persisted GraphQL query does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PersistedQuery {
    pub operation_type: OperationType,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation_name: Option<String>,
    #[serde(default)]
    pub fields: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct JsonRpcOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_body_bytes: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct McpOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_body_bytes: Option<u32>,
    /// Allow every MCP method. Tool rules still narrow `tools/call`, and deny rules still win.
    #[serde(skip_serializing_if = "super::is_default")]
    pub allow_all_known_mcp_methods: bool,
    /// Whether tool names must be 1 to 128 of `A-Za-z0-9_.-`. On unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strict_tool_names: Option<bool>,
    /// The revisions of the protocol that a client may use. Any, unless set.
    #[serde(deserialize_with = "super::non_empty", skip_serializing_if = "Vec::is_empty")]
    pub versions: Vec<String>,
}
