//! An allowed connection, which goes on to decide the requests that it carries.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use super::{Denial, Permit, Slice};
use crate::body::{self, Payload};
use crate::flow::{Caller, Destination};
use crate::layers::{Layer, Origin};
use crate::request::Request;

/// Whether the proxy reads a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inspection {
    /// Splice it.
    Never,
    /// Decide each request, and refuse anything that is not HTTP.
    Required,
    /// While learning: decide each request if it is HTTP, and splice it if not.
    WhereHttp,
}

/// An allowed connection. Cheap to clone. It keeps answering for the engine that made it, so ask
/// the current engine again after a change.
#[derive(Clone)]
pub struct Admission {
    pub(crate) slice: Arc<Slice>,
    origin: Arc<Origin>,
}

impl Admission {
    pub(super) fn new(slice: Arc<Slice>) -> Result<Self, Denial> {
        Ok(Self { origin: slice.connection.clone()?, slice })
    }

    pub fn caller(&self) -> &Caller {
        &self.slice.flow.caller
    }

    pub fn destination(&self) -> &Destination {
        &self.slice.flow.destination
    }

    /// The entry that allowed the connection.
    pub fn entry(&self) -> &str {
        &self.origin.entry
    }

    pub fn layer(&self) -> &Layer {
        &self.origin.layer
    }

    pub(crate) fn origin(&self) -> &Origin {
        &self.origin
    }

    pub fn inspection(&self) -> Inspection {
        self.slice.inspection
    }

    pub fn is_inspected(&self) -> bool {
        self.inspection() != Inspection::Never
    }

    /// Whether the destination may be dialled at this address.
    pub fn check_address(&self, address: IpAddr) -> Result<(), Denial> {
        Denial::check_address(&self.slice.flow, address)
    }

    /// If the decision depends on the body, how many bytes of it to buffer first.
    pub fn body_limit(&self, request: &Request) -> Option<usize> {
        let readers = self.slice.readers(request, false);
        body::limit(readers.sites.iter().map(|site| &site.endpoint), request)
            .max(self.slice.orders_limit(request))
    }

    /// Whether a git endpoint has the destination, for this caller.
    pub fn speaks_git(&self) -> bool {
        self.slice.members.iter().any(|member| member.site().is_git())
    }

    /// Whether the request is a git push, to be decided as [`Request::pushing`] describes it.
    pub fn reads_push(&self, request: &Request) -> bool {
        self.speaks_git()
            && body::git::is_push(request)
            && !request.is_compressed()
            && self.slice.readers(request, false).sites.iter().any(|site| site.is_git())
    }

    /// Decides a request. `body` is the whole body, empty if there is none, or `None` if it was
    /// not buffered: because [`Self::body_limit`] did not ask for it, or it was longer than that.
    pub fn decide(&self, request: &Request, body: Option<&[u8]>) -> Result<Permit, Denial> {
        self.slice.decide(request, Payload::Body(body))
    }

    /// Whether the client's messages on the WebSocket that `upgrade` opens must each be decided.
    /// If so, the proxy negotiates no compression and refuses binary messages, which no rule can
    /// judge.
    pub fn inspects_messages(&self, upgrade: &Request) -> bool {
        self.slice.inspects_messages(upgrade)
    }

    /// Decides a client's text message. Where messages are not inspected, the upgrade's own
    /// decision stands for them.
    pub fn decide_message(&self, upgrade: &Request, text: &str) -> Result<Permit, Denial> {
        if self.inspects_messages(upgrade) {
            self.slice.decide(upgrade, Payload::Message(text))
        } else {
            self.decide(upgrade, Some(&[]))
        }
    }
}

impl fmt::Debug for Admission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admission")
            .field("caller", self.caller())
            .field("destination", self.destination())
            .field("origin", &self.origin)
            .field("inspection", &self.inspection())
            .finish()
    }
}
