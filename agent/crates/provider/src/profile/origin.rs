//! The hosts to which a secret may be sent, and whether that may be in the clear.

use std::fmt;
use std::str::FromStr;

use keyfence_policy::{Dialect, Glob, HOST_GATEWAY, HOST_GATEWAY_ALIAS, HostPattern};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

/// `HOST`, `HOST:PORT` or, to allow plain HTTP, `http://HOST:PORT`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Origin {
    pub host: HostPattern,
    /// Any port, if absent.
    pub port: Option<u16>,
    pub plain: bool,
}

impl Origin {
    pub(crate) fn covers(&self, host: &str, port: u16) -> bool {
        self.port.is_none_or(|own| own == port) && self.host.matches(host)
    }

    /// As in a `Host` header, which leaves out the scheme's own port.
    pub(crate) fn authority(&self) -> String {
        self.with_port(self.port.filter(|port| *port != self.usual_port()))
    }

    pub(crate) fn url(&self) -> String {
        format!("{}://{}", if self.plain { "http" } else { "https" }, self.authority())
    }

    pub(crate) fn port_or_usual(&self) -> u16 {
        self.port.unwrap_or(self.usual_port())
    }

    fn usual_port(&self) -> u16 {
        if self.plain { 80 } else { 443 }
    }

    fn with_port(&self, port: Option<u16>) -> String {
        let host = self.host.as_str();
        let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
        port.map_or(host.clone(), |port| format!("{host}:{port}"))
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (plain, rest) = match text.strip_prefix("http://") {
            Some(rest) => (true, rest),
            None => (false, text.strip_prefix("https://").unwrap_or(text)),
        };
        let rest = rest.trim_end_matches('/');
        let split =
            rest.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
        let port = split.map(|(_, port)| port.parse().ok().filter(|port| *port != 0));
        let port = port.map(|port| port.ok_or("a port is a number from 1 to 65535")).transpose()?;
        let host = split.map_or(rest, |(host, _)| host).parse::<HostPattern>();
        Ok(Self { host: host.map_err(|error| error.to_string())?, port, plain })
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Origin> for String {
    fn from(origin: Origin) -> Self {
        origin.to_string()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.plain { "http://" } else { "" }, self.with_port(self.port))
    }
}

/// Whether some host matches both.
pub(crate) fn hosts_overlap(a: &HostPattern, b: &HostPattern) -> bool {
    let meet = |ours: &str, theirs: &str| match (ours.contains('*'), theirs.contains('*')) {
        // Two wildcards are taken to overlap, which errs on the side of a refusal.
        (true, true) => true,
        (false, false) => ours == theirs,
        _ => [(ours, theirs), (theirs, ours)].iter().any(|(pattern, label)| {
            pattern.parse().is_ok_and(|pattern| Glob::new(&pattern, Dialect::Dotted).matches(label))
        }),
    };
    if let Some((host, other)) = a.exact().map(|host| (host, b)).or(b.exact().map(|host| (host, a)))
    {
        return other.matches(host);
    }
    let (ours, theirs) = (a.as_str().rsplit('.'), b.as_str().rsplit('.'));
    let is_open = ours.clone().zip(theirs.clone()).any(|(one, other)| one == "**" || other == "**");
    (is_open || ours.clone().count() == theirs.clone().count())
        && ours.zip(theirs).all(|(one, other)| meet(one, other))
}

/// A URL to which refresh material may be sent: over TLS, or without leaving this machine.
pub(crate) fn secure_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).map_err(|_| "is not a URL")?;
    let local = match url.host() {
        Some(Host::Domain(name)) => ["localhost", HOST_GATEWAY, HOST_GATEWAY_ALIAS].contains(&name),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    match url.scheme() {
        _ if !url.username().is_empty() || url.password().is_some() => {
            Err("holds a user or password")
        }
        "https" => Ok(url),
        "http" if local => Ok(url),
        _ => Err("must start with https://, unless it is on this machine"),
    }
}
