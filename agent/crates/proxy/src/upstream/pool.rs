//! One sandbox's upstream connections, kept for its next request.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{Response, Version};
use http_body::{Frame, SizeHint};
use keyfence_policy::Permit;
use keyfence_provider::UpstreamTls;
use parking_lot::Mutex;

use super::{
    Dialer, Reached, Target,
    connection::Connection,
    dials::{Dials, Turn},
    failure::{Failure, Fate, Outgoing, only_reads},
};
use crate::{
    body::{Error, Inbound, Source},
    budget::Share,
    refusal::Refusal,
};

const MOST_IDLE: usize = 256;
const IDLE_TIME: Duration = Duration::from_secs(30);
/// The few that were used last are kept longer, since an agent thinks between its commands.
const LAST_USED: (usize, Duration) = (8, Duration::from_secs(120));
/// After each so many bytes of a response, its window is asked to grow.
const LONG: usize = 1 << 20;
/// How many new connections a request is offered to, while each turns it down unprocessed.
const ATTEMPTS: usize = 3;

pub struct Pool {
    pub dialer: Dialer,
    /// The newest last, where the search for one nearly always ends.
    idle: Mutex<Vec<Idle>>,
    dials: Dials,
}

struct Idle {
    connection: Connection,
    used: Instant,
}

/// What decides which connection a request may go out on.
pub struct Errand<'a> {
    pub permit: &'a Permit,
    /// See [`Target`] for these two.
    pub tls: Option<&'a UpstreamTls>,
    pub http2: bool,
    pub share: &'a Share,
    /// Is told of each connection before the request goes out on it, and may still refuse.
    pub dialled: &'a (dyn Fn(Reached) -> Result<(), Refusal> + Sync),
}

/// The body of a response. Its connection is used again only if it is read to its end.
pub struct Reply {
    body: Inbound,
    pool: Arc<Pool>,
    connection: Connection,
    /// Since its window was last asked to grow.
    read: usize,
}

impl Errand<'_> {
    fn target(&self) -> Target {
        Target {
            destination: self.permit.destination().clone(),
            tls: self.tls.cloned(),
            http2: self.http2,
        }
    }

    fn is_for(&self, target: &Target) -> bool {
        target.tls.as_ref() == self.tls
            && target.http2 == self.http2
            && target.destination == *self.permit.destination()
    }

    fn may_use(&self, connection: &Connection, only_reads: bool) -> bool {
        self.is_for(&connection.target)
            && connection.health.is_good()
            // It was dialled under another permit, perhaps a wider one.
            && connection.reached.check(|address| self.permit.check_address(address)).is_ok()
            && connection.admit(self.share, only_reads)
    }
}

impl Pool {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, idle: Mutex::default(), dials: Dials::default() }
    }

    /// Sends a permitted request, and returns the head of the response.
    pub async fn forward(
        self: &Arc<Self>,
        errand: Errand<'_>,
        mut request: Outgoing,
    ) -> Result<Response<Reply>, Refusal> {
        let only_reads = only_reads(&request);
        let (mut kept, mut turn) = (self.take(&errand, only_reads), Turn::Alone);
        // Any other client has opened a connection for each request, and would do so with no proxy.
        if kept.is_none() && only_reads && errand.http2 && request.version() == Version::HTTP_2 {
            turn = self.dials.turn(errand.target(), errand.share.window());
            if Box::pin(turn.wait()).await {
                kept = self.take(&errand, only_reads);
            }
        }
        if let Some(mut connection) = kept
            && connection.is_ready().await
        {
            (errand.dialled)(connection.reached)?;
            let mut doubt =
                Doubt { pool: self, errand: (!connection.is_shared()).then_some(&errand) };
            let Failure { error, fate } = match connection.send(request, errand.share).await {
                Ok(response) => {
                    doubt.dispel();
                    return Ok(self.lend(response, connection));
                }
                Err(failure) => *failure,
            };
            // The network has probably changed, and each of the others would take as long to tell.
            if connection.health.was_silent() {
                self.idle.lock().clear();
            }
            request = match fate {
                // A server may close an idle connection just as a request is on its way.
                Fate::Unprocessed(request) | Fate::Unanswered(request) => request,
                _ => return Err(Refusal::upstream(errand.permit.destination(), &*error)),
            };
        }
        Box::pin(self.forward_afresh(&errand, request, turn)).await
    }

    async fn forward_afresh(
        self: &Arc<Self>,
        errand: &Errand<'_>,
        mut request: Outgoing,
        mut turn: Turn,
    ) -> Result<Response<Reply>, Refusal> {
        let guard = |address| errand.permit.check_address(address);
        let mut attempts = 0;
        loop {
            attempts += 1;
            let mut connection =
                Connection::open(&self.dialer, errand.target(), &guard, errand.share).await?;
            (errand.dialled)(connection.reached)?;
            if let Some(shared) = connection.share() {
                self.put(shared);
            }
            if errand.http2 {
                self.dials.learn(errand.permit.destination(), connection.is_shared());
            }
            turn.end();
            let Failure { error, fate } = match connection.send(request, errand.share).await {
                Ok(response) => return Ok(self.lend(response, connection)),
                Err(failure) => *failure,
            };
            request = match fate {
                Fate::Unprocessed(request) if attempts < ATTEMPTS => request,
                _ => return Err(Refusal::upstream(errand.permit.destination(), &*error)),
            };
        }
    }

    fn lend(
        self: &Arc<Self>,
        response: Response<Inbound>,
        connection: Connection,
    ) -> Response<Reply> {
        response.map(|body| Reply { body, pool: self.clone(), connection, read: 0 })
    }

    fn take(&self, errand: &Errand<'_>, only_reads: bool) -> Option<Connection> {
        let here = thread::current().id();
        let mut idle = self.idle.lock();
        let find = |is_worth: &dyn Fn(&Connection) -> bool| {
            idle.iter().rposition(|idle| {
                is_worth(&idle.connection) && errand.may_use(&idle.connection, only_reads)
            })
        };
        // One that another thread drives costs two wake-ups for each request, which beats only a long dial.
        let index = find(&|own| own.thread == here).or_else(|| find(&|other| other.is_distant))?;
        let found = idle.get_mut(index)?;
        let shared = found.connection.share().inspect(|_| found.used = Instant::now());
        Some(shared.unwrap_or_else(|| idle.remove(index).connection))
    }

    fn put(&self, connection: Connection) {
        let entry = Idle { connection, used: Instant::now() };
        let mut idle = self.idle.lock();
        if idle.len() >= MOST_IDLE || entry.connection.is_shared() {
            idle.retain(|idle| !idle.connection.health.is_retired());
        }
        if idle.len() < MOST_IDLE {
            idle.push(entry);
        }
    }

    pub async fn expire_idle(self: Arc<Self>) -> io::Result<()> {
        loop {
            tokio::time::sleep(IDLE_TIME).await;
            let (few, longer) = LAST_USED;
            let mut idle = self.idle.lock();
            idle.sort_by_key(|idle| idle.used);
            let mut later = idle.len();
            idle.retain(|idle| {
                later -= 1;
                idle.used.elapsed() < if later < few { longer } else { IDLE_TIME }
            });
        }
    }
}

/// HTTP/1.1 has no probe. So when a kept connection gives no response, be it only because the client
/// tired of waiting, the others to that upstream are not tried one by one.
struct Doubt<'a> {
    pool: &'a Pool,
    errand: Option<&'a Errand<'a>>,
}

impl Doubt<'_> {
    fn dispel(&mut self) {
        self.errand = None;
    }
}

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        if let Some(errand) = self.errand {
            self.pool.idle.lock().retain(|idle| !errand.is_for(&idle.connection.target));
        }
    }
}

impl Source for Reply {
    fn finish(self) {
        if !self.connection.is_shared() {
            self.pool.put(self.connection);
        }
    }
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.read +=
            frame.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum::<usize>();
        if self.read >= LONG {
            self.read = 0;
            self.connection.widen();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
