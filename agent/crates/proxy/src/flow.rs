//! One connection from a sandbox: who made it, where to, and whether it is spliced or inspected.

use std::{net::IpAddr, sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use keyfence_audit::{self as audit, Decision, OpenConnection, Verdict};
use keyfence_capture::Tagged;
use keyfence_policy::{Admission, Caller, Denial, Destination, Inspection, Layer, Permit};
use keyfence_provider::{Holder, INFERENCE_HOST};
use tokio::{net::TcpStream, sync::OwnedSemaphorePermit, time::timeout};

use crate::{
    Gate, Snapshot, http,
    identity::Identity,
    io,
    lease::{Claim, Lease},
    refusal::Refusal,
};

/// How long to wait for a client whose connection is refused, or may not be HTTP, to speak first.
const BRIEF_WAIT: Duration = Duration::from_secs(1);
/// Where the client always does, so that silence only means a busy machine.
const WEB_PORTS: [u16; 2] = [80, 443];

pub struct Flow {
    pub gate: Arc<Gate>,
    pub destination: Destination,
    pub caller: Caller,
    identity: Identity,
    pub host: Arc<str>,
    pub process: Arc<audit::Caller>,
    standing: ArcSwapOption<Standing>,
    _counted: (OwnedSemaphorePermit, OpenConnection),
}

/// Where a flow stands under one snapshot.
pub struct Standing {
    pub snapshot: Arc<Snapshot>,
    pub admission: Result<Admission, Denial>,
    pub holder: Arc<Holder>,
}

/// How a client opens a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Greeting {
    Tls,
    Http1,
    /// HTTP/2 without TLS, as gRPC speaks it.
    Http2,
}

impl Flow {
    pub async fn new(gate: Arc<Gate>, tagged: Tagged, permit: OwnedSemaphorePermit) -> Arc<Self> {
        let identity = gate.identities.identify(tagged.lineage).await;
        let host = gate.host_at(tagged.destination);
        Arc::new(Self {
            destination: Destination::new(&host, tagged.destination.port()),
            host,
            caller: identity.caller(),
            process: Arc::new(identity.for_audit(tagged.pid)),
            identity,
            standing: ArcSwapOption::empty(),
            _counted: (permit, gate.log.metrics().open_connection()),
            gate,
        })
    }

    pub fn is_inference(&self) -> bool {
        self.destination.host == INFERENCE_HOST
    }

    /// The flow's standing under the current snapshot.
    pub async fn standing(&self) -> Arc<Standing> {
        if let Some(standing) =
            self.standing.load_full().filter(|standing| !standing.snapshot.is_superseded())
        {
            return standing;
        }
        let snapshot = self.gate.snapshot();
        let holder =
            Arc::new(Box::pin(self.gate.identities.holder(&self.identity, &snapshot)).await);
        let standing = Arc::new(Standing { admission: self.admit(&snapshot), holder, snapshot });
        self.standing.store(Some(standing.clone()));
        standing
    }

    pub fn admit(&self, snapshot: &Snapshot) -> Result<Admission, Denial> {
        snapshot.engine.admit(&self.caller, &self.destination)
    }

    /// Turns a refusal into its log entry, and lets the watcher see it.
    pub fn note(&self, refusal: &Refusal) -> Decision {
        if let Refusal::Policy(denial) = refusal {
            self.gate.watcher.denied(denial);
        }
        refusal.decision(&self.gate.name)
    }

    /// The same for a permit, which may be one that only audit mode gave.
    pub fn allow(&self, permit: &Permit) -> Decision {
        if let Some(denial) = permit.audited() {
            return Decision { verdict: Verdict::Audited, ..self.note(&denial.clone().into()) };
        }
        allowed_by(permit.entry(), permit.layer())
    }

    /// Records a decision on the connection as a whole.
    pub fn record(&self, decision: Decision) {
        let (caller, host, port) =
            (Some(self.process.clone()), self.host.clone(), self.destination.port);
        self.gate.log.record(audit::Connection { caller, host, port, decision });
    }
}

fn allowed_by(entry: &str, layer: &Layer) -> Decision {
    Decision {
        entry: Some(entry.into()),
        layer: Some(layer.to_string().into()),
        ..Decision::new(Verdict::Allowed)
    }
}

pub async fn serve(flow: Arc<Flow>, socket: TcpStream) {
    let snapshot = flow.gate.snapshot();
    let full_wait = flow.gate.proxy.limits.handshake_time();
    let brief_wait =
        if WEB_PORTS.contains(&flow.destination.port) { full_wait } else { BRIEF_WAIT };
    let (refusal, wait) = match flow.admit(&snapshot) {
        _ if flow.is_inference() => (None, full_wait),
        Err(denial) => (Some(Refusal::from(denial)), brief_wait),
        Ok(admission) => {
            let inspected = match admission.inspection() {
                Inspection::Required => true,
                Inspection::WhereHttp => greeting(&socket, brief_wait).await.is_some(),
                Inspection::Never => false,
            };
            if inspected {
                (None, full_wait)
            } else {
                let Err(refusal) =
                    Box::pin(splice(&flow, &socket, admission, snapshot.clone())).await
                else {
                    return;
                };
                (Some(refusal), brief_wait)
            }
        }
    };
    drop(snapshot);
    // Even a refused connection is answered, so that its client can read why.
    match greeting(&socket, wait).await {
        Some(greeting) => http::serve(flow, socket, greeting, refusal).await,
        None => {
            let refusal = refusal
                .unwrap_or(Refusal::NotHttp("it sent nothing that opens TLS or a request".into()));
            flow.record(flow.note(&refusal));
            io::abort(&socket);
        }
    }
}

/// Looks at the client's first bytes without taking them.
async fn greeting(socket: &TcpStream, wait: Duration) -> Option<Greeting> {
    const TLS_HANDSHAKE: u8 = 0x16;
    let mut bytes = [0; 16];
    let length = timeout(wait, socket.peek(&mut bytes)).await.ok()?.ok()?;
    match bytes.get(..length)? {
        [TLS_HANDSHAKE, ..] => Some(Greeting::Tls),
        [b'P', b'R', b'I', b' ', ..] => Some(Greeting::Http2),
        [] => None,
        // A method, and a space unless the first packet ended sooner.
        start => start
            .iter()
            .take_while(|byte| **byte != b' ')
            .all(u8::is_ascii_alphabetic)
            .then_some(Greeting::Http1),
    }
}

struct Tunnel {
    flow: Arc<Flow>,
    address: Option<IpAddr>,
}

impl Claim for Tunnel {
    fn flow(&self) -> &Flow {
        &self.flow
    }

    /// An endpoint that has come to be inspected cannot have its old tunnels either.
    fn holds_under(&self, snapshot: &Snapshot) -> bool {
        self.flow.admit(snapshot).is_ok_and(|admission| {
            admission.inspection() != Inspection::Required
                && self.address.is_none_or(|address| admission.check_address(address).is_ok())
        })
    }
}

/// Fails only before any byte has passed.
async fn splice(
    flow: &Arc<Flow>,
    client: &TcpStream,
    admission: Admission,
    snapshot: Arc<Snapshot>,
) -> Result<(), Refusal> {
    let guard = |address| admission.check_address(address);
    let (server, address) = flow.gate.pool.dialer.dial(&flow.destination, &guard).await?;
    flow.gate.watcher.spliced(&admission);
    flow.record(allowed_by(admission.entry(), admission.layer()));
    drop(admission);

    let mut lease = Lease::new(Arc::new(Tunnel { flow: flow.clone(), address }), snapshot);
    match lease.guard(io::tunnel(client, &server)).await {
        Ok(Ok(())) => return Ok(()),
        Ok(Err(_)) => {}
        Err(revoked) => lease.report(&revoked),
    }
    io::abort(client);
    io::abort(&server);
    Ok(())
}
