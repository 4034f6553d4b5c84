//! What a person is shown of a request that waits for them, and what a lasting approval grants.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::body::{Call, Operation, Payload};
use crate::drafts::{Draft, draft};
use crate::engine::{Admission, Denial};
use crate::request::Request;
use crate::waiver::Waiver;

/// All of a request. The sandbox chose every word, so escape it before it is printed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shown {
    /// The script, if the caller runs one.
    pub binary: String,
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub method: String,
    /// As written, with its query.
    pub path: String,
    /// Each `PROVIDER/CREDENTIAL` that can go with it.
    pub credentials: Vec<String>,
    /// Its GraphQL operations, JSON-RPC calls or ref updates.
    pub calls: Vec<String>,
    pub headers: Vec<(String, String)>,
    /// With `\xNN` escapes if it is not UTF-8.
    pub body: String,
    /// Why the policy does not simply allow it.
    pub reason: String,
}

/// The change that lets requests like one pass without asking.
#[derive(Clone, Debug)]
pub enum Lasting {
    Rule(Draft),
    Waivers(Vec<Waiver>),
}

impl Lasting {
    /// There is none where no rule could describe the request.
    pub fn for_refusal(denial: &Denial) -> Option<Self> {
        denial.waivers().map(Self::Waivers).or_else(|| draft(denial).map(Self::Rule))
    }
}

impl fmt::Display for Lasting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rule(draft) => draft.fmt(f),
            Self::Waivers(waivers) => {
                f.write_str(&Vec::from_iter(waivers.iter().map(ToString::to_string)).join("; "))
            }
        }
    }
}

/// The calls that the endpoint's protocol finds in a request, in words.
pub fn calls(admission: &Admission, request: &Request, body: &[u8]) -> Vec<String> {
    let slice = &admission.slice;
    let found = slice.calls(request, &slice.readers(request, false), Payload::Body(Some(body)));
    found.iter().flat_map(|(calls, _)| calls).filter_map(describe).collect()
}

fn describe(call: &Call) -> Option<String> {
    Some(match call {
        Call::Plain | Call::Control(_) => return None,
        Call::Graphql(Operation { kind, fields, .. }) => {
            let fields = Vec::from_iter(fields.iter().map(String::as_str)).join(", ");
            format!("GraphQL {} {fields}", kind.as_str())
        }
        Call::Rpc { method, name: Some(name), .. } => format!("MCP {method} {name}"),
        Call::Rpc { method, mcp: true, .. } => format!("MCP {method}"),
        Call::Rpc { method, .. } => format!("JSON-RPC {method}"),
        Call::Git(call) => format!("git: {call}"),
    })
}
