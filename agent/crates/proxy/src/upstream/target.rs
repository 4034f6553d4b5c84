//! Where a connection goes and what it may speak.

use keyfence_policy::Destination;
use keyfence_provider::UpstreamTls;

#[derive(Debug, PartialEq)]
pub struct Target {
    pub destination: Destination,
    /// Whom it trusts and whom it claims to be, unless it is plain.
    pub tls: Option<UpstreamTls>,
    /// With TLS, whether to offer HTTP/2. Without, whether to assume it.
    pub http2: bool,
}

/// `host` or `host:port`, as URLs spell it.
pub fn authority(host: &str, port: Option<u16>) -> String {
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    if host.contains(':') { format!("[{host}]{port}") } else { format!("{host}{port}") }
}

/// The value of a `Host` header, which leaves out the usual port.
pub fn host_header(destination: &Destination, tls: bool) -> String {
    let usual = if tls { 443 } else { 80 };
    authority(&destination.host, Some(destination.port).filter(|port| *port != usual))
}
