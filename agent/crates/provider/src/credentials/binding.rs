//! One credential in one sandbox: the endpoints and binaries to which it is bound.

use std::sync::Arc;

use keyfence_policy::{Endpoint, Glob, HOST_GATEWAY, HostPattern};

use super::Holder;
use super::holder::Programs;
use super::value::External;
use crate::LiveProvider;
use crate::inject::{Placement, Target};
use crate::placeholder::Spellings;
use crate::profile::{Credential, Origin, hosts_overlap};

pub(crate) struct Binding {
    pub provider: Arc<LiveProvider>,
    pub index: usize,
    pub name: String,
    /// What messages call it.
    pub key: String,
    /// The variables whose placeholders are its own.
    pub variables: Vec<String>,
    pub spellings: Spellings,
    pub placement: Placement,
    pub reaches: Vec<Reach>,
    /// Whether it goes into the provider's requests through inference.local.
    pub routed: bool,
    pub external: Option<External>,
}

/// One endpoint at which some binaries get the credential.
pub(crate) struct Reach {
    pub endpoint: Endpoint,
    path: Option<Glob>,
    /// The credential's own limit within the endpoint.
    origin: Option<Origin>,
    pub programs: Arc<Programs>,
}

/// How far a request is from getting a credential. A later variant is nearer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    OtherEndpoint,
    OtherBinary,
    Distrusted,
    Insecure,
    Admitted,
}

impl Binding {
    pub fn credential(&self) -> Option<&Credential> {
        self.provider.profile().credentials.get(self.index)
    }

    pub fn admits(&self, target: &Target<'_>, holder: &Holder) -> bool {
        self.reaches.iter().any(|reach| reach.fit(target, holder) == Fit::Admitted)
    }

    /// The reach that comes nearest to admitting the request, to explain a refusal.
    pub fn nearest(&self, target: &Target<'_>, holder: &Holder) -> Option<(Fit, &Reach)> {
        self.reaches
            .iter()
            .map(|reach| (reach.fit(target, holder), reach))
            .max_by_key(|(fit, _)| *fit)
    }
}

impl Reach {
    /// One for each of `origins` that `endpoint` has, or for the whole of it if there are none.
    pub fn within(endpoint: &Endpoint, origins: &[Origin], programs: &Arc<Programs>) -> Vec<Self> {
        let reach = |origin: Option<&Origin>| Self {
            endpoint: endpoint.clone(),
            path: endpoint.path_glob(),
            origin: origin.cloned(),
            programs: Arc::clone(programs),
        };
        let fits = |origin: &&Origin| {
            endpoint.host.as_ref().is_none_or(|host| hosts_overlap(host, &origin.host))
                && origin.port.is_none_or(|port| endpoint.ports().any(|own| own == port))
        };
        match origins {
            _ if !endpoint.is_inspected() => Vec::new(),
            [] => vec![reach(None)],
            _ => origins.iter().filter(fits).map(Some).map(reach).collect(),
        }
    }

    /// The narrower of the endpoint's host and the credential's.
    pub fn host(&self) -> Option<&HostPattern> {
        let own = self.origin.as_ref().map(|origin| &origin.host);
        own.filter(|host| !host.is_wildcard()).or(self.endpoint.host.as_ref()).or(own)
    }

    fn fit(&self, target: &Target<'_>, holder: &Holder) -> Fit {
        let here = self.endpoint.covers(target.host, target.port)
            && self.origin.as_ref().is_none_or(|origin| origin.covers(target.host, target.port))
            && self
                .path
                .as_ref()
                .is_none_or(|path| path.matches(target.path) && !climbs(target.path));
        if !here {
            Fit::OtherEndpoint
        } else if holder.distrust.is_some()
            && (holder.program.is_none() || self.programs.include(holder))
        {
            Fit::Distrusted
        } else if !self.programs.include(holder) {
            Fit::OtherBinary
        } else if !target.secure && !self.names_plain_http(target.port) {
            Fit::Insecure
        } else {
            Fit::Admitted
        }
    }

    /// Whether the profile says outright that this is plain HTTP, or it never leaves the machine.
    fn names_plain_http(&self, port: u16) -> bool {
        let host = self.endpoint.host.as_ref().and_then(HostPattern::exact);
        self.origin.as_ref().is_some_and(|origin| origin.plain && origin.port_or_usual() == port)
            || host.is_some_and(|host| port == 80 || host == HOST_GATEWAY)
    }
}

/// Whether a path that looks to be within an endpoint's may lead out of it.
fn climbs(path: &str) -> bool {
    crate::encoding::decoded(path).contains("/..")
}
