//! One sandbox's upstream connections, kept for its next request.

use std::{
    collections::HashMap,
    io,
    net::IpAddr,
    sync::Arc,
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

use http::{Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;
use keyfence_policy::Permit;
use parking_lot::Mutex;

use super::{Dialer, Guard, Target, connection::Connection};
use crate::{http::Body, refusal::Refusal};

const MOST_IDLE: usize = 256;
const IDLE_TIME: Duration = Duration::from_secs(30);

pub struct Pool {
    pub dialer: Dialer,
    idle: Mutex<HashMap<Target, Vec<Idle>>>,
}

struct Idle {
    connection: Connection,
    /// The thread that drives it.
    thread: ThreadId,
    used: Instant,
}

/// A connection in use. Dropped without [`give_back`](Self::give_back), it is not used again.
pub struct Borrowed {
    pool: Arc<Pool>,
    target: Target,
    connection: Connection,
}

impl Pool {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, idle: Mutex::default() }
    }

    /// Sends a permitted request, and returns the head of the response. `dialled` is told the address
    /// first, and may still refuse.
    pub async fn forward(
        self: &Arc<Self>,
        permit: &Permit,
        tls: bool,
        http2: bool,
        mut request: Request<Body>,
        dialled: &(dyn Fn(Option<IpAddr>) -> Result<(), Refusal> + Sync),
    ) -> Result<(Response<Incoming>, Borrowed), Refusal> {
        let target = Target { destination: permit.destination().clone(), tls, http2 };
        let guard = |address| permit.check_address(address);
        let borrowed = |target, connection| Borrowed { pool: self.clone(), target, connection };

        if let Some(mut connection) = self.take(&target, &guard)
            && connection.is_ready().await
        {
            dialled(connection.address)?;
            // The server may be closing this connection just now. What is safe to repeat gets a new one.
            let spare = (request.method().is_idempotent() && request.body().is_end_stream())
                .then(|| copy_head(&request));
            request = match connection.send(request).await {
                Ok(response) => return Ok((response, borrowed(target, connection))),
                Err(failure) => failure
                    .unsent
                    .or(spare)
                    .ok_or_else(|| Refusal::upstream(&target.destination, &failure.error))?,
            };
        }

        let mut connection = Box::pin(Connection::open(&self.dialer, &target, &guard)).await?;
        dialled(connection.address)?;
        if let Some(shared) = connection.share() {
            self.put(target.clone(), shared);
        }
        match connection.send(request).await {
            Ok(response) => Ok((response, borrowed(target, connection))),
            Err(failure) => Err(Refusal::upstream(&target.destination, &failure.error)),
        }
    }

    fn take(&self, target: &Target, guard: Guard<'_>) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let kept = idle.get_mut(target)?;
        // It was dialled under another permit, perhaps a wider one.
        let usable = |idle: &Idle| {
            let Idle { connection, .. } = idle;
            !connection.is_closed()
                && connection.has_room()
                && connection.address.is_none_or(|address| guard(address).is_ok())
        };
        // One that another thread drives would cost two wake-ups for each request.
        let here = thread::current().id();
        let index = kept.iter().rposition(|idle| idle.thread == here && usable(idle))?;
        let found = kept.get_mut(index)?;
        found.used = Instant::now();
        Some(found.connection.share().unwrap_or_else(|| kept.remove(index).connection))
    }

    fn put(&self, target: Target, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.values().map(Vec::len).sum::<usize>() >= MOST_IDLE {
            retain(&mut idle, |idle| !idle.connection.is_closed());
        }
        if idle.values().map(Vec::len).sum::<usize>() < MOST_IDLE {
            idle.entry(target).or_default().push(Idle {
                connection,
                thread: thread::current().id(),
                used: Instant::now(),
            });
        }
    }

    pub async fn expire_idle(self: Arc<Self>) -> io::Result<()> {
        loop {
            tokio::time::sleep(IDLE_TIME).await;
            retain(&mut self.idle.lock(), |idle| idle.used.elapsed() < IDLE_TIME);
        }
    }
}

impl Borrowed {
    /// For when the response has been read to its end.
    pub fn give_back(self) {
        if !self.connection.is_shared() {
            self.pool.put(self.target, self.connection);
        }
    }
}

fn retain(idle: &mut HashMap<Target, Vec<Idle>>, keep: impl Fn(&Idle) -> bool) {
    idle.retain(|_, kept| {
        kept.retain(&keep);
        !kept.is_empty()
    });
}

fn copy_head(request: &Request<Body>) -> Request<Body> {
    let mut copy = Request::new(Body::empty());
    copy.method_mut().clone_from(request.method());
    copy.uri_mut().clone_from(request.uri());
    copy.headers_mut().clone_from(request.headers());
    copy
}
