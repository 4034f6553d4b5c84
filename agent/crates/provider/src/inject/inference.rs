//! Routes requests for inference.local to the attached providers that serve models.

use std::sync::Arc;

use http::header::{AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use indexmap::IndexSet;
use keyfence_policy::Ca;
use serde::{Deserialize, Serialize};

use super::attachment::Attachment;
use super::holder::{Holder, Programs};
use crate::profile::{BaseUrl, Inference, Origin, Protocol};
use crate::refresh::LiveProvider;

pub const INFERENCE_HOST: &str = "inference.local";

/// Where SDKs put a key. They insist on having one, so it is usually a dummy.
const CLIENT_CREDENTIALS: [HeaderName; 6] = [
    AUTHORIZATION,
    PROXY_AUTHORIZATION,
    COOKIE,
    HeaderName::from_static("x-api-key"),
    HeaderName::from_static("api-key"),
    HeaderName::from_static("x-goog-api-key"),
];

/// The routes of one sandbox, in the order in which their providers were attached.
#[derive(Default)]
pub struct Routes(Vec<Upstream>);

struct Upstream {
    live: Arc<LiveProvider>,
    base: Arc<BaseUrl>,
    protocols: Vec<Protocol>,
    headers: HeaderMap,
    /// `None` is every program.
    programs: Option<Programs>,
}

/// Where one request goes.
#[derive(Debug, Clone)]
pub struct Route {
    pub(crate) live: Arc<LiveProvider>,
    base: Arc<BaseUrl>,
    protocol: Protocol,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteSummary {
    pub provider: String,
    /// The shortest first segment that reaches it: its type where unambiguous, else its name.
    pub prefix: String,
    pub host: String,
    pub protocols: Vec<Protocol>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InferenceError {
    #[error("no inference provider is attached to this sandbox")]
    NoProvider,
    #[error(
        "this is not an inference request that an attached provider serves; the routes are {routes}"
    )]
    NoRoute { routes: String },
    #[error("more than one attached provider has the type '{kind}'; name one of {names}")]
    Ambiguous { kind: String, names: String },
    #[error("provider '{provider}' serves only {served} through inference.local")]
    Protocol { provider: String, served: String },
    #[error("{program} may not use provider '{provider}' through inference.local: {reason}")]
    Binary { provider: String, program: String, reason: String },
}

impl InferenceError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::NoProvider | Self::NoRoute { .. } => "inference_no_route",
            Self::Ambiguous { .. } => "inference_ambiguous_route",
            Self::Protocol { .. } => "inference_protocol_denied",
            Self::Binary { .. } => "inference_binary_denied",
        }
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::FORBIDDEN
    }
}

impl Routes {
    pub(crate) fn new(attachment: &Attachment<'_>) -> Self {
        let upstream = |live: &Arc<LiveProvider>| {
            let inference = live.profile().inference.as_ref()?;
            let listed = live.profile().route_binaries(attachment.home);
            let programs = Programs::new(&listed, attachment.links);
            Some(Upstream {
                live: Arc::clone(live),
                base: Arc::new(inference.base_url.clone()),
                protocols: inference.protocols.clone(),
                headers: inference.headers(),
                programs: (!inference.binaries.is_empty()).then_some(programs),
            })
        };
        Self(attachment.providers.iter().filter_map(upstream).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first is the default route.
    pub fn summaries(&self) -> Vec<RouteSummary> {
        let summary = |upstream: &Upstream| {
            let (name, kind) = (upstream.live.name(), &upstream.live.profile().id);
            let by_type =
                self.named(kind).ok().flatten().is_some_and(|found| found.live.name() == name);
            RouteSummary {
                provider: name.to_owned(),
                prefix: if by_type { kind } else { name }.to_owned(),
                host: upstream.base.origin.authority(),
                protocols: upstream.protocols.clone(),
            }
        };
        self.0.iter().map(summary).collect()
    }

    /// Turns a request for inference.local into one for its upstream: with an absolute URI, without
    /// the client's credentials, and with the default headers. After an error it is unchanged.
    pub fn resolve(&self, holder: &Holder, parts: &mut Parts) -> Result<Route, InferenceError> {
        if self.is_empty() {
            return Err(InferenceError::NoProvider);
        }
        let (upstream, protocol, path) = self.select(parts)?;
        upstream.admit(holder)?;
        let origin = &upstream.base.origin;
        let query = parts.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let uri = format!("{}{}{query}", origin.url(), upstream.base.join(path)).parse();
        let host = HeaderValue::try_from(origin.authority()).map_err(|_| self.no_route())?;
        parts.uri = uri.map_err(|_| self.no_route())?;
        if parts.headers.contains_key(HOST) {
            parts.headers.insert(HOST, host);
        }
        for name in CLIENT_CREDENTIALS {
            parts.headers.remove(name);
        }
        for (name, value) in &upstream.headers {
            if upstream.merges(name) {
                add_to_list(&mut parts.headers, name, value);
            }
            parts.headers.entry(name).or_insert_with(|| value.clone());
        }
        Ok(Route { live: Arc::clone(&upstream.live), base: Arc::clone(&upstream.base), protocol })
    }

    /// Whether an earlier `route` is still open to `holder`, and still leads to the same place.
    pub fn upholds(&self, route: &Route, holder: &Holder) -> bool {
        self.0.iter().any(|upstream| {
            upstream.live.name() == route.provider()
                && upstream.base == route.base
                && upstream.live.profile().ca_at(route.origin()) == route.ca()
                && upstream.protocols.contains(&route.protocol)
                && upstream.admit(holder).is_ok()
        })
    }

    pub(crate) fn programs(&self) -> impl Iterator<Item = &Programs> {
        self.0.iter().filter_map(|upstream| upstream.programs.as_ref())
    }

    fn select<'a>(
        &self,
        parts: &'a Parts,
    ) -> Result<(&Upstream, Protocol, &'a str), InferenceError> {
        let path = parts.uri.path();
        if let Some(protocol) = Protocol::of(&parts.method, path) {
            let first = self.0.iter().find(|upstream| upstream.protocols.contains(&protocol));
            return Ok((first.ok_or_else(|| self.no_route())?, protocol, path));
        }
        let path = path.strip_prefix('/').unwrap_or(path);
        let (name, path) = path.split_at(path.find('/').unwrap_or(path.len()));
        let upstream = self.named(name)?.ok_or_else(|| self.no_route())?;
        match Protocol::of(&parts.method, path).filter(|p| upstream.protocols.contains(p)) {
            Some(protocol) => Ok((upstream, protocol, path)),
            None => Err(InferenceError::Protocol {
                provider: upstream.live.name().to_owned(),
                served: upstream.served(),
            }),
        }
    }

    fn named(&self, name: &str) -> Result<Option<&Upstream>, InferenceError> {
        if let Some(upstream) = self.0.iter().find(|upstream| upstream.live.name() == name) {
            return Ok(Some(upstream));
        }
        let mut typed = self.0.iter().filter(|upstream| upstream.live.profile().id == name);
        if typed.clone().count() > 1 {
            let names: Vec<_> =
                typed.map(|upstream| format!("/{}", upstream.live.name())).collect();
            return Err(InferenceError::Ambiguous {
                kind: name.to_owned(),
                names: names.join(", "),
            });
        }
        Ok(typed.next())
    }

    fn no_route(&self) -> InferenceError {
        let route =
            |upstream: &Upstream| format!("/{} ({})", upstream.live.name(), upstream.served());
        InferenceError::NoRoute { routes: self.0.iter().map(route).collect::<Vec<_>>().join(", ") }
    }
}

/// Makes one header of the client's values and ours, unless it has ours already.
fn add_to_list(headers: &mut HeaderMap, name: &HeaderName, ours: &HeaderValue) {
    let values = headers.get_all(name).iter().chain([ours]);
    let items = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let items = items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty());
    let list = Vec::from_iter(IndexSet::<&[u8]>::from_iter(items)).join(&b',');
    if let Ok(list) = HeaderValue::from_bytes(&list) {
        headers.insert(name, list);
    }
}

impl Upstream {
    fn merges(&self, name: &HeaderName) -> bool {
        let mut merged = self.live.profile().inference.iter().flat_map(|it| &it.merged_headers);
        merged.any(|known| known.eq_ignore_ascii_case(name.as_str()))
    }

    fn admit(&self, holder: &Holder) -> Result<(), InferenceError> {
        let reason = match (&self.programs, &holder.distrust) {
            (Some(_), Some(distrust)) => distrust.clone(),
            (Some(programs), None) if !programs.include(holder) => {
                format!("it is only for {}", programs.describe())
            }
            _ => return Ok(()),
        };
        let (provider, program) = (self.live.name().to_owned(), holder.name().to_owned());
        Err(InferenceError::Binary { provider, program, reason })
    }

    fn served(&self) -> String {
        let requests = self.protocols.iter().map(|protocol| protocol.request());
        requests.map(|(method, path)| format!("{method} {path}")).collect::<Vec<_>>().join(", ")
    }
}

impl Route {
    pub fn provider(&self) -> &str {
        self.live.name()
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Whether the upstream is to be reached over TLS.
    pub fn is_secure(&self) -> bool {
        !self.base.origin.plain
    }

    pub fn host(&self) -> &str {
        self.base.origin.host.as_str()
    }

    pub fn port(&self) -> u16 {
        self.base.origin.port_or_usual()
    }

    pub(crate) fn origin(&self) -> &Origin {
        &self.base.origin
    }

    /// The roots that its provider's own endpoint names.
    pub(crate) fn ca(&self) -> Option<&Ca> {
        self.live.profile().ca_at(self.origin())
    }

    /// The protocol that tells how the vendor wants a key, which `model_discovery` does not.
    pub(crate) fn key_protocol(&self) -> Option<Protocol> {
        self.live.profile().inference.as_ref().map(Inference::main_protocol)
    }
}
