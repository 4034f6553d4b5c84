//! A request as it is put to a person, and what makes two requests alike.

use boring::sha::Sha256;
use bytes::Bytes;
use http::{HeaderName, HeaderValue, request::Parts};
use keyfence_policy::{
    Admission, Denial, Permit, Request,
    ask::{self, Lasting, Shown},
};

use super::session::Session;
use crate::{desk::Question, flow::Standing};

/// Headers that clients change from one attempt to the next.
const PER_ATTEMPT: [&str; 8] = [
    "amz-sdk-invocation-id",
    "amz-sdk-request",
    "date",
    "traceparent",
    "x-amz-date",
    "x-client-request-id",
    "x-request-id",
    "x-stainless-retry-count",
];
/// A longer value is no counter or id, and is compared like any other.
const PER_ATTEMPT_BYTES: usize = 64;

pub struct Plea<'a> {
    pub session: &'a Session,
    pub head: &'a Parts,
    pub request: &'a Request,
    /// All of it. A push has `updates` instead, whose ids fix what it can change.
    pub body: Option<Bytes>,
    pub updates: Vec<String>,
}

impl Plea<'_> {
    /// `admission` and `permit` are what approving it would give.
    pub fn question(
        &self,
        standing: &Standing,
        denial: &Denial,
        admission: &Admission,
        permit: &Permit,
    ) -> Question {
        let Self { session: Session { flow, tls, .. }, head, request, .. } = *self;
        let body = self.body.as_deref().unwrap_or_default();
        let offered =
            standing.snapshot.credentials.on_offer(permit, &standing.holder, *tls, &head.uri);
        let shown = Shown {
            binary: flow.caller.program().to_owned(),
            host: flow.destination.host.clone(),
            port: flow.destination.port,
            tls: *tls,
            method: head.method.to_string(),
            path: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
            credentials: offered
                .iter()
                .map(|(provider, name)| format!("{provider}/{name}"))
                .collect(),
            calls: match request.push() {
                Some(_) => self.updates.clone(),
                None => ask::calls(admission, request, body),
            },
            headers: Vec::from_iter(
                head.headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))),
            ),
            body: text(body),
            reason: denial.to_string(),
        };
        Question {
            digest: self.digest(&shown),
            serves_all: request.is_read() && body.is_empty(),
            lasting: Lasting::for_refusal(denial),
            shown,
        }
    }

    fn digest(&self, shown: &Shown) -> [u8; 32] {
        let Shown { binary, host, port, tls, method, path, credentials, calls, reason, .. } = shown;
        let headers = &self.head.headers;
        let is_per_attempt = |(name, value): &(&HeaderName, &HeaderValue)| {
            PER_ATTEMPT.contains(&name.as_str())
                && value.len() <= PER_ATTEMPT_BYTES
                && headers.get_all(*name).iter().count() == 1
        };
        let compared = headers.iter().filter(|header| !is_per_attempt(header));
        let mut compared =
            Vec::from_iter(compared.map(|(name, value)| (name.as_str(), value.as_bytes())));
        compared.sort_by_key(|(name, _)| *name);
        // Debug quotes each string, so no part can run into the next.
        let head = (binary, host, port, tls, method, path, credentials, calls, reason, compared);
        let mut digest = Sha256::new();
        digest.update(format!("{head:?}").as_bytes());
        digest.update(self.body.as_deref().unwrap_or_default());
        digest.finish()
    }
}

fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| bytes.escape_ascii().to_string(), str::to_owned)
}
