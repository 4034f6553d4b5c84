//! Responses for a mock's handler to give.

use bytes::Bytes;
use http::{HeaderName, StatusCode};
use http_body_util::channel::Channel;
use http_body_util::{BodyExt, Full};
use serde_json::Value;

use super::{Body, Error, Response};

/// Feeds a streamed body: `send_data`, `send_trailers`, or `abort` to break it off. Dropping it
/// ends the body.
pub type Sender = http_body_util::channel::Sender<Bytes, Error>;

pub fn text(status: u16, body: impl Into<Bytes>) -> Response {
    with_body(status, Full::new(body.into()).map_err(Into::into).boxed_unsync())
}

pub fn json(status: u16, body: &Value) -> Response {
    text(status, body.to_string()).with_header("content-type", "application/json")
}

/// A 200 whose head goes out at once, and whose body is whatever `feed` sends.
pub fn stream<F>(feed: impl FnOnce(Sender) -> F) -> Response
where
    F: Future<Output: Send> + Send + 'static,
{
    let (sender, body) = Channel::new(1);
    super::runtime().spawn(feed(sender));
    with_body(200, body.boxed_unsync())
}

pub fn with_body(status: u16, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status).unwrap();
    response
}

pub trait WithHeader {
    #[must_use]
    fn with_header(self, name: &str, value: &str) -> Self;
}

impl WithHeader for Response {
    fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers_mut().append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }
}
