//! One sandbox's way out: its listeners, its snapshot, and everything that is cached or counted for
//! it. Nothing here is shared with another sandbox.

use std::{
    io,
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    os::fd::OwnedFd,
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use keyfence_audit::Log;
use keyfence_capture::{Namespace, Tags};
use keyfence_policy::{Admission, Denial, Permit};
use keyfence_sandbox::net::SOCKETS_PER_FAMILY;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Proxy, Snapshot, View,
    authority::Leaves,
    dns::{self, Names},
    flow::{self, Flow},
    identity::Identities,
    refusal::Refusal,
    upstream::Pool,
};

/// How long to wait before accepting again when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Is told what the policy decided, so that it can suggest or learn a better one.
pub trait Watcher: Send + Sync {
    fn denied(&self, denial: &Denial);

    /// For a request or a WebSocket message.
    fn permitted(&self, permit: &Permit);

    fn spliced(&self, admission: &Admission);
}

/// What a gate is made from.
pub struct Opening {
    /// The sandbox's name, for the commands that refusals suggest.
    pub name: String,
    pub snapshot: Snapshot,
    /// As [`listen_inside`](keyfence_sandbox::net::listen_inside) returns them.
    pub sockets: Vec<OwnedFd>,
    pub tags: Arc<Tags>,
    pub names: Names,
    pub view: Arc<dyn View>,
    pub watcher: Arc<dyn Watcher>,
    pub log: Log,
}

pub struct Gate {
    pub(crate) proxy: Arc<Proxy>,
    pub(crate) name: String,
    snapshot: ArcSwap<Snapshot>,
    namespace: Namespace,
    tags: Arc<Tags>,
    pub(crate) names: Names,
    pub(crate) identities: Identities,
    pub(crate) leaves: Leaves,
    pub(crate) pool: Arc<Pool>,
    pub(crate) watcher: Arc<dyn Watcher>,
    pub(crate) log: Log,
    connections: Arc<Semaphore>,
    pub(crate) requests: Arc<Semaphore>,
    pub(crate) websockets: Arc<Semaphore>,
    pub(crate) buffered: Arc<Semaphore>,
    pub(crate) closed: CancellationToken,
}

impl Gate {
    /// Starts serving the sandbox.
    pub fn open(proxy: &Arc<Proxy>, opening: Opening) -> io::Result<Arc<Self>> {
        let Opening { name, snapshot, sockets, tags, names, view, watcher, log } = opening;
        let namespace = Namespace::of(sockets.first().ok_or(io::ErrorKind::InvalidInput)?)?;
        let semaphore =
            |permits: usize| Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        let gate = Arc::new(Self {
            proxy: proxy.clone(),
            name,
            snapshot: ArcSwap::from_pointee(snapshot),
            namespace,
            tags,
            names,
            identities: Identities::new(view),
            leaves: Leaves::default(),
            pool: Arc::new(Pool::new(proxy.dialer.another())),
            watcher,
            log,
            connections: semaphore(proxy.limits.connections.get()),
            requests: semaphore(proxy.limits.requests.get()),
            websockets: semaphore(proxy.limits.websockets.get()),
            buffered: semaphore(proxy.limits.buffered_bytes.get() as usize),
            closed: CancellationToken::new(),
        });
        for (index, socket) in sockets.into_iter().enumerate() {
            rustix::io::ioctl_fionbio(&socket, true)?;
            match index % SOCKETS_PER_FAMILY {
                0 => gate.keep(gate.clone().accept(socket.into(), Self::on_connection)),
                1 => gate.keep(gate.clone().accept(socket.into(), Self::on_dns_connection)),
                _ => gate.keep(gate.clone().answer_lookups(socket.into())),
            }
        }
        gate.keep(gate.pool.clone().expire_idle());
        Ok(gate)
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Puts a new snapshot in force. From here on nothing passes that it does not allow.
    pub fn apply(&self, snapshot: Snapshot) {
        self.snapshot.swap(Arc::new(snapshot)).supersede();
    }

    /// Closes the listeners and every connection.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// The sandbox's network namespace.
    pub fn namespace(&self) -> Namespace {
        self.namespace
    }

    fn keep(&self, task: impl Future<Output = io::Result<()>> + Send + 'static) {
        let (name, task) = (self.name.clone(), self.closed.clone().run_until_cancelled_owned(task));
        self.proxy.threads.spawn_idle(async move {
            if let Some(Err(error)) = task.await {
                tracing::error!("sandbox '{name}' has lost its network: {error}");
            }
        });
    }

    fn spawn<T>(&self, task: impl Future<Output = T> + Send + 'static) {
        // Each poll takes the token's lock, so threads must not share one.
        let task = self.closed.child_token().run_until_cancelled_owned(task);
        self.proxy.threads.spawn(async move { drop(task.await) });
    }

    async fn accept(
        self: Arc<Self>,
        listener: TcpListener,
        handle: fn(&Arc<Self>, TcpStream, SocketAddr),
    ) -> io::Result<()> {
        // Plain sockets, because each is registered only on the thread that will serve it.
        #[expect(
            deprecated,
            reason = "it is unsound only for a type that does not own its descriptor"
        )]
        let listener = AsyncFd::with_interest(listener, Interest::READABLE)?;
        loop {
            match listener.async_io(Interest::READABLE, TcpListener::accept).await {
                Ok((socket, client)) if socket.set_nonblocking(true).is_ok() => {
                    handle(&self, socket, client)
                }
                _ => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
            tokio::task::consume_budget().await;
        }
    }

    fn on_connection(self: &Arc<Self>, socket: TcpStream, client: SocketAddr) {
        let tagged = self.tags.take(self.namespace, client);
        // A connection that has been reset may have handed its port, and so the tag, to another.
        if socket.peer_addr().is_err() {
            return;
        }
        let Some(tagged) = tagged else { return self.turn_away(None, &Refusal::Untagged) };
        let Some(permit) = self.room_for_connection() else {
            return self.turn_away(Some(tagged.destination), &Refusal::Limit("connections"));
        };
        let gate = self.clone();
        self.spawn(async move {
            let socket = tokio::net::TcpStream::from_std(socket)?;
            socket.set_nodelay(true)?;
            flow::serve(Flow::new(gate, tagged, permit).await, socket).await;
            io::Result::Ok(())
        });
    }

    fn turn_away(&self, address: Option<SocketAddr>, refusal: &Refusal) {
        let host = address.map_or("unknown".into(), |address| self.host_at(address));
        let port = address.map_or(0, |address| address.port());
        let decision = refusal.decision(&self.name);
        self.log.record(keyfence_audit::Connection { caller: None, host, port, decision });
    }

    /// The name that the sandbox looked up to get this address, or else the address.
    pub(crate) fn host_at(&self, address: SocketAddr) -> Arc<str> {
        self.names.name_of(address.ip()).unwrap_or_else(|| address.ip().to_string().into())
    }

    fn room_for_connection(&self) -> Option<OwnedSemaphorePermit> {
        self.connections.clone().try_acquire_owned().ok()
    }

    fn on_dns_connection(self: &Arc<Self>, socket: TcpStream, _: SocketAddr) {
        let (gate, Some(permit)) = (self.clone(), self.room_for_connection()) else { return };
        self.spawn(async move {
            let _permit = permit;
            dns::serve_stream(tokio::net::TcpStream::from_std(socket)?, &gate.names).await
        });
    }

    async fn answer_lookups(self: Arc<Self>, socket: UdpSocket) -> io::Result<()> {
        dns::serve_datagrams(&tokio::net::UdpSocket::from_std(socket)?, &self.names).await;
        Ok(())
    }
}
