//! Who is connecting, and to where.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::model::{HOST_GATEWAY, HostPattern};
use crate::text::Printable;

/// The process that connects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Caller {
    pub binary: String,
    /// The `#!` script that `binary` is running, which counts as the caller too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub script: Option<String>,
    /// The binaries and scripts of its ancestors, nearest first.
    #[serde(default)]
    pub ancestors: Vec<String>,
}

impl Caller {
    pub fn new(binary: impl Into<String>) -> Self {
        Self { binary: binary.into(), ..Self::default() }
    }

    /// The narrowest path that names this caller: its script if it has one.
    pub fn program(&self) -> &str {
        self.script.as_deref().unwrap_or(&self.binary)
    }

    /// Every path through which an entry can match this caller.
    pub fn lineage(&self) -> impl Iterator<Item = &str> {
        [&self.binary].into_iter().chain(&self.script).chain(&self.ancestors).map(String::as_str)
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.script {
            Some(script) => write!(f, "{} (run by {})", Printable(script), Printable(&self.binary)),
            None => Printable(&self.binary).fmt(f),
        }
    }
}

/// What a caller connects to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Destination {
    /// A lower-case name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
}

impl Destination {
    /// Takes the host in any spelling.
    pub fn new(host: &str, port: u16) -> Self {
        Self { host: HostPattern::respell(host), port }
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// Whether this names the machine that the sandbox runs on, by either of its names.
    pub fn is_host_gateway(&self) -> bool {
        self.policy_host() == HOST_GATEWAY
    }

    pub(crate) fn policy_host(&self) -> &str {
        HostPattern::unalias(&self.host)
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = Printable(&self.host);
        if self.host.contains(':') {
            write!(f, "[{host}]:{}", self.port)
        } else {
            write!(f, "{host}:{}", self.port)
        }
    }
}
