//! The OCSF attributes that we fill in, under the schema's names.

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::Injection;

/// A connection or a request. These are many, so they borrow and build nothing.
#[derive(Serialize)]
pub struct Traffic<'a> {
    pub action_id: u8,
    pub disposition_id: u8,
    pub status_id: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status_code: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<Actor<'a>>,
    pub dst_endpoint: Endpoint<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub firewall_rule: Option<Named<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Named<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_request: Option<HttpRequest<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_response: Option<HttpResponse>,
    #[serde(skip_serializing_if = "Unmapped::is_empty")]
    pub unmapped: Unmapped<'a>,
}

#[derive(Serialize)]
pub struct Named<'a> {
    pub name: &'a str,
}

#[derive(Serialize)]
pub struct Actor<'a> {
    pub process: Process<'a>,
}

#[derive(Serialize)]
pub struct Process<'a> {
    pub pid: u32,
    pub path: &'a str,
    #[serde(serialize_with = "process_entities")]
    pub ancestry: &'a [String],
}

#[derive(Serialize)]
pub struct Endpoint<'a> {
    #[serde(flatten)]
    pub host: Host<'a>,
    pub port: u16,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Host<'a> {
    Hostname(&'a str),
    Ip(&'a str),
}

#[derive(Serialize)]
pub struct HttpRequest<'a> {
    /// The schema lists the methods that may stand here. Any other is in `unmapped`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_method: Option<&'a str>,
    pub url: Url<'a>,
}

#[derive(Serialize)]
pub struct Url<'a> {
    pub scheme: &'a str,
    pub path: &'a str,
}

#[derive(Serialize)]
pub struct HttpResponse {
    pub code: u16,
    pub latency: u128,
}

/// What the schema has no attribute for.
#[derive(Default, Serialize)]
pub struct Unmapped<'a> {
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub injected: &'a [Injection],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_method: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<&'a str>,
}

/// One line: what every class has, around the attributes of its own.
#[derive(Serialize)]
pub struct Line<'a, T> {
    pub time: i64,
    pub category_uid: u32,
    pub class_uid: u32,
    pub activity_id: u32,
    pub type_uid: u32,
    pub severity_id: u8,
    #[serde(flatten)]
    pub attributes: T,
    pub metadata: &'a Metadata,
}

/// The same for every line of a log, so it is serialised once.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub struct Metadata(Option<Box<serde_json::value::RawValue>>);

impl Metadata {
    pub fn new(value: &Value) -> Self {
        Self(serde_json::value::to_raw_value(value).ok())
    }
}

impl Unmapped<'_> {
    fn is_empty(&self) -> bool {
        self.injected.is_empty() && self.http_method.is_none() && self.remedy.is_none()
    }
}

fn process_entities<S: Serializer>(paths: &[String], serializer: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct ProcessEntity<'a> {
        path: &'a str,
    }
    serializer.collect_seq(paths.iter().map(|path| ProcessEntity { path }))
}
