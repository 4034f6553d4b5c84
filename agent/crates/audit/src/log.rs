//! The handle through which events are recorded.

use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::queue::Queue;
use crate::writer::{Command, Mailbox};
use crate::{Event, Limits, Metrics, Sandbox};

/// The log of one sandbox, or of the agent. Clones share it, and it ends with the last of them.
#[derive(Clone, Debug)]
pub struct Log(Arc<Handle>);

#[derive(Debug)]
struct Handle {
    queue: Arc<Mutex<Queue>>,
    mailbox: Arc<Mailbox>,
    metrics: Arc<Metrics>,
}

impl Log {
    /// Opens the log of `sandbox`, or the agent's own.
    pub(crate) fn open(
        sandbox: Option<Sandbox>,
        limits: Limits,
        mailbox: &Arc<Mailbox>,
        metrics: &Arc<Metrics>,
    ) -> Self {
        let queue = Arc::new(Mutex::new(Queue::new(limits)));
        mailbox.send(Command::Open(sandbox, queue.clone()));
        Self(Arc::new(Handle { queue, mailbox: mailbox.clone(), metrics: metrics.clone() }))
    }

    /// Queues an event. This never waits for the disk: over a limit, the event is counted as lost.
    pub fn record(&self, event: impl Into<Event>) {
        let mut event = event.into();
        event.trim();
        self.0.metrics.count_decision(&event);
        let mut queue = self.0.queue.lock();
        // Stamped under the lock, so that a log's order is the order of its times.
        queue.push(Timestamp::now(), event);
        drop(queue);
        self.0.mailbox.wake();
    }

    /// The agent's metrics, which all logs share.
    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.mailbox.send(Command::Close(self.queue.clone()));
    }
}
