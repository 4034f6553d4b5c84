//! Which addresses a destination's name may resolve to.

use std::net::IpAddr;

use crate::address::{Class, classify};
use crate::flow::Destination;
use crate::model::{Endpoint, IpRange};

/// What one endpoint accepts.
#[derive(Debug, PartialEq)]
enum Accepts {
    Public,
    PublicAndPrivate,
    Ranges(Vec<IpRange>),
}

#[derive(Debug, Default)]
pub(crate) struct AddressGuard {
    gateway: bool,
    any_of: Vec<Accepts>,
    /// The ranges of endpoints that have no host and whose rules are pooled: an address in one's
    /// range must not borrow another's rules.
    all_of: Vec<Vec<IpRange>>,
}

impl AddressGuard {
    /// The guard for a connection that `endpoints` allow.
    pub(super) fn new(
        destination: &Destination,
        endpoints: &[&Endpoint],
        any_public: bool,
    ) -> Self {
        let mut guard = Self::default();
        let pooled =
            destination.ip().is_none() && endpoints.iter().any(|endpoint| endpoint.is_inspected());
        for endpoint in endpoints {
            guard.gateway |= destination.is_host_gateway();
            if endpoint.host.is_none() && pooled {
                guard.all_of.push(endpoint.allowed_ips.clone());
            }
            guard.any_of.push(match &endpoint.host {
                _ if !endpoint.allowed_ips.is_empty() => {
                    Accepts::Ranges(endpoint.allowed_ips.clone())
                }
                Some(host) if !host.is_wildcard() => Accepts::PublicAndPrivate,
                _ => Accepts::Public,
            });
        }
        guard.any_of.extend(any_public.then_some(Accepts::Public));
        guard.any_of.dedup();
        guard
    }

    /// The guard for an inference route's upstream, which counts as an exact host. The ranges of
    /// `endpoints` that name it still confine it.
    pub(super) fn for_route<'a>(
        destination: &Destination,
        endpoints: impl Iterator<Item = &'a Endpoint>,
    ) -> Self {
        let confining = endpoints
            .filter(|endpoint| endpoint.host.is_some() && !endpoint.allowed_ips.is_empty());
        let mut any_of: Vec<_> =
            confining.map(|endpoint| Accepts::Ranges(endpoint.allowed_ips.clone())).collect();
        if any_of.is_empty() {
            any_of.push(Accepts::PublicAndPrivate);
        }
        Self { gateway: destination.is_host_gateway(), any_of, all_of: Vec::new() }
    }

    pub fn check(&self, address: IpAddr) -> Result<(), &'static str> {
        let class = classify(address);
        let within = |ranges: &[IpRange]| ranges.iter().any(|range| range.contains(address));
        let accepts = |accepts: &Accepts| match accepts {
            Accepts::Public => class == Class::Public,
            Accepts::PublicAndPrivate => true,
            Accepts::Ranges(ranges) => within(ranges),
        };
        match class {
            Class::Forbidden => {
                Err("link-local, unspecified and metadata addresses are never reachable")
            }
            _ if self.gateway => Ok(()),
            Class::Loopback => {
                Err("this machine's own services are reached only by naming host.keyfence.internal")
            }
            _ if self.any_of.iter().any(accepts)
                && self.all_of.iter().all(|ranges| within(ranges)) =>
            {
                Ok(())
            }
            _ if self.any_of.iter().any(|accepts| matches!(accepts, Accepts::Ranges(_))) => {
                Err("it is outside the endpoint's allowed_ips")
            }
            _ => {
                Err("a private address needs an endpoint with the exact host, or with allowed_ips")
            }
        }
    }
}
