//! How sending a request can fail, and whether it may then be sent again.

use http::Request;

use crate::body::{Body, Error, Upload};

/// A request that has only a path in its URI, and a `Host` header.
pub type Outgoing = Request<Body<Upload>>;

pub struct Failure {
    pub error: Error,
    pub fate: Fate,
}

pub enum Fate {
    /// It was never sent, or the upstream said that it did nothing with it. Here it is again.
    Unprocessed(Outgoing),
    /// The connection ended without one more byte, and the request only reads. Here is a copy.
    Unanswered(Outgoing),
    Final,
}

/// Whether the request does no harm if it arrives twice (RFC 9110, 9.2.1).
pub fn only_reads(request: &Outgoing) -> bool {
    request.method().is_safe() && http_body::Body::is_end_stream(request.body())
}
