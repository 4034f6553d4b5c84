//! One sandbox's upstream connections, kept for its next request.

use std::{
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

use super::{Dialer, Guard, Reply, Target, connection::Connection};
use crate::{body::Body, refusal::Refusal};

const MOST_IDLE: usize = 256;
const IDLE_TIME: Duration = Duration::from_secs(30);

pub struct Pool {
    pub dialer: Dialer,
    /// The newest last, where the search for one nearly always ends.
    idle: Mutex<Vec<Idle>>,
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
        mut request: Request<Body<Incoming>>,
        dialled: &(dyn Fn(Option<IpAddr>) -> Result<(), Refusal> + Sync),
    ) -> Result<Response<Reply>, Refusal> {
        let destination = permit.destination();
        let is_wanted = |target: &Target| {
            (target.tls, target.http2) == (tls, http2) && target.destination == *destination
        };
        let guard = |address| permit.check_address(address);
        let lend = |response: Response<Incoming>, connection| {
            response
                .map(|body| Reply { body, connection: Borrowed { pool: self.clone(), connection } })
        };

        if let Some(mut connection) = self.take(is_wanted, &guard)
            && connection.is_ready().await
        {
            dialled(connection.address)?;
            // The server may be closing this connection just now. What is safe to repeat gets a new one.
            let spare = (request.method().is_idempotent() && request.body().is_end_stream())
                .then(|| copy_head(&request));
            request = match connection.send(request).await {
                Ok(response) => return Ok(lend(response, connection)),
                Err(failure) => failure
                    .unsent
                    .or(spare)
                    .ok_or_else(|| Refusal::upstream(destination, &failure.error))?,
            };
        }

        let target = Target { destination: destination.clone(), tls, http2 };
        let mut connection = Box::pin(Connection::open(&self.dialer, target, &guard)).await?;
        dialled(connection.address)?;
        if let Some(shared) = connection.share() {
            self.put(shared);
        }
        match connection.send(request).await {
            Ok(response) => Ok(lend(response, connection)),
            Err(failure) => Err(Refusal::upstream(destination, &failure.error)),
        }
    }

    fn take(&self, is_wanted: impl Fn(&Target) -> bool, guard: Guard<'_>) -> Option<Connection> {
        let usable = |connection: &Connection| {
            is_wanted(&connection.target)
                && !connection.is_closed()
                && connection.has_room()
                // It was dialled under another permit, perhaps a wider one.
                && connection.address.is_none_or(|address| guard(address).is_ok())
        };
        // One that another thread drives would cost two wake-ups for each request.
        let here = thread::current().id();
        let mut idle = self.idle.lock();
        let index =
            idle.iter().rposition(|idle| idle.thread == here && usable(&idle.connection))?;
        let found = idle.get_mut(index)?;
        let shared = found.connection.share().inspect(|_| found.used = Instant::now());
        Some(shared.unwrap_or_else(|| idle.remove(index).connection))
    }

    fn put(&self, connection: Connection) {
        let entry = Idle { connection, thread: thread::current().id(), used: Instant::now() };
        let mut idle = self.idle.lock();
        if idle.len() >= MOST_IDLE {
            idle.retain(|idle| !idle.connection.is_closed());
        }
        if idle.len() < MOST_IDLE {
            idle.push(entry);
        }
    }

    pub async fn expire_idle(self: Arc<Self>) -> io::Result<()> {
        loop {
            tokio::time::sleep(IDLE_TIME).await;
            self.idle.lock().retain(|idle| idle.used.elapsed() < IDLE_TIME);
        }
    }
}

impl Borrowed {
    /// For when the response has been read to its end.
    pub fn give_back(self) {
        if !self.connection.is_shared() {
            self.pool.put(self.connection);
        }
    }
}

fn copy_head(request: &Request<Body<Incoming>>) -> Request<Body<Incoming>> {
    let mut copy = Request::new(Body::empty());
    copy.method_mut().clone_from(request.method());
    copy.uri_mut().clone_from(request.uri());
    copy.headers_mut().clone_from(request.headers());
    copy
}
