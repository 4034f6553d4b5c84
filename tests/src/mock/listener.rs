//! Accepts and counts connections on a loopback port.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::{AbortHandle, JoinSet};

/// Room for a test that starts a thousand clients at once.
const BACKLOG: u32 = 4096;

/// The runtime that the mocks share.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    &RUNTIME
}

pub struct Listener {
    pub port: u16,
    counts: Arc<Counts>,
    task: AbortHandle,
}

#[derive(Default)]
struct Counts {
    accepted: AtomicUsize,
    open: AtomicUsize,
}

impl Listener {
    /// Calls `serve` with each connection and its number, from 0.
    pub fn start<F>(serve: impl Fn(TcpStream, usize) -> F + Send + 'static) -> Self
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let _context = runtime().enter();
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let listener = socket.listen(BACKLOG).unwrap();
        let port = listener.local_addr().unwrap().port();
        let counts = Arc::<Counts>::default();
        let shared = counts.clone();
        let task = tokio::spawn(async move {
            // Owned by this task, so that they end with it.
            let mut connections = JoinSet::new();
            loop {
                let (stream, _) = listener.accept().await.expect("a mock cannot accept");
                let _ = stream.set_nodelay(true);
                shared.open.fetch_add(1, SeqCst);
                let serving = serve(stream, shared.accepted.fetch_add(1, SeqCst));
                let counts = shared.clone();
                connections.spawn(async move {
                    serving.await;
                    counts.open.fetch_sub(1, SeqCst);
                });
                while connections.try_join_next().is_some() {}
            }
        });
        Self { port, counts, task: task.abort_handle() }
    }

    pub fn accepted(&self) -> usize {
        self.counts.accepted.load(SeqCst)
    }

    pub fn open(&self) -> usize {
        self.counts.open.load(SeqCst)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}
