//! The proxy's threads. A connection stays on one, with its upstreams, so that serving a request
//! wakes no other thread.

use std::{io, sync::Arc, thread};

use tokio::runtime::{Builder, Handle};

const MOST: usize = 8;

pub struct Threads(Vec<Thread>);

struct Thread {
    runtime: Handle,
    /// Each task holds a clone, so the count of them is the thread's load.
    load: Arc<()>,
}

impl Threads {
    pub fn start() -> io::Result<Self> {
        let start = |_| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            thread::Builder::new()
                .name("proxy".into())
                .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(Thread { runtime: handle, load: Arc::default() })
        };
        (0..thread::available_parallelism()?.get().min(MOST))
            .map(start)
            .collect::<io::Result<_>>()
            .map(Self)
    }

    /// Runs `task` on the least busy thread.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let Some(thread) = self.0.iter().min_by_key(|thread| Arc::strong_count(&thread.load))
        else {
            return;
        };
        let load = thread.load.clone();
        let task = Box::pin(task);
        thread.runtime.spawn(async move {
            task.await;
            drop(load);
        });
    }

    /// Runs a task that mostly waits, such as a listener, and so does not count as load.
    pub fn spawn_idle(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(thread) = self.0.first() {
            thread.runtime.spawn(task);
        }
    }
}
