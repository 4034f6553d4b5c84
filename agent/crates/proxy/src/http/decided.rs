//! What the decision on a request hands to the later phases.

use bytes::Bytes;
use http::Uri;
use keyfence_policy::{self as policy, Permit};
use keyfence_provider::Route;

pub struct Decided {
    pub permit: Permit,
    pub question: Question,
}

/// What was put to the policy and the credentials.
pub struct Question {
    pub request: policy::Request,
    pub body: Option<Bytes>,
    /// Before any secret went in.
    pub uri: Uri,
    /// Whether the upstream is reached over TLS.
    pub tls: bool,
    pub route: Option<Route>,
    /// Whether the sandbox's owner let it through.
    pub approved: bool,
}
