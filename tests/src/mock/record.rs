//! Keeps a copy of a request as a mock's handler reads it.

use std::fmt;
use std::sync::Arc;

use boring::sha::Sha256;
use http::{HeaderMap, Method, Uri, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;

use super::Request;

/// How much of a body is kept. Its length and digest cover all of it.
const KEPT_BODY: usize = 4 << 20;

/// A request as a mock received it, with as much of the body as the handler has read.
#[derive(Clone)]
pub struct Recorded {
    /// The number of the connection that carried it, from 0.
    pub connection: usize,
    /// The name in the certificate that its client presented.
    pub client: Option<String>,
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: HeaderMap,
    /// The first 4 MiB.
    pub body: Vec<u8>,
    pub body_length: usize,
    pub trailers: HeaderMap,
    digest: Sha256,
}

/// A digest in hexadecimal, as `sha256sum` prints it.
pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex(boring::sha::sha256(bytes.as_ref()))
}

impl Recorded {
    /// The first value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The host that was asked for, in either version of HTTP.
    pub fn authority(&self) -> Option<&str> {
        self.uri.authority().map(|authority| authority.as_str()).or(self.header("host"))
    }

    pub fn path(&self) -> &str {
        self.uri.path()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn body_sha256(&self) -> String {
        hex(self.digest.clone().finish())
    }

    /// Whether `text` is anywhere in the request: its target, headers, body or trailers.
    pub fn mentions(&self, text: &str) -> bool {
        let fields = self.headers.values().chain(self.trailers.values());
        let mut fields = fields.map(|value| String::from_utf8_lossy(value.as_bytes()));
        self.uri.to_string().contains(text)
            || self.text().contains(text)
            || fields.any(|value| value.contains(text))
    }
}

/// Records a request's head, and returns the request with a body that records itself.
pub fn tap(request: http::Request<Incoming>, connection: usize) -> (Arc<Mutex<Recorded>>, Request) {
    let recorded = Arc::new(Mutex::new(Recorded {
        connection,
        client: None,
        method: request.method().clone(),
        uri: request.uri().clone(),
        version: request.version(),
        headers: request.headers().clone(),
        body: Vec::new(),
        body_length: 0,
        trailers: HeaderMap::new(),
        digest: Sha256::new(),
    }));
    let shared = recorded.clone();
    let copy = move |frame: hyper::body::Frame<bytes::Bytes>| {
        let mut recorded = shared.lock();
        if let Some(data) = frame.data_ref() {
            let room = KEPT_BODY - recorded.body.len();
            recorded.body.extend(&data[..data.len().min(room)]);
            recorded.body_length += data.len();
            recorded.digest.update(data);
        }
        recorded.trailers.extend(frame.trailers_ref().cloned().unwrap_or_default());
        frame
    };
    (recorded, request.map(|body| body.map_frame(copy).map_err(Into::into).boxed_unsync()))
}

fn hex(digest: [u8; 32]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl fmt::Debug for Recorded {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { method, uri, version, headers, body_length, .. } = self;
        write!(formatter, "{method} {uri} {version:?} {headers:?} and {body_length} bytes")
    }
}
