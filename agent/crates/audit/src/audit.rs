//! The front of the crate: opens logs, finds them again, and owns the writing thread.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use jiff::Timestamp;
use tokio::sync::oneshot;

use crate::store::{Store, Subject};
use crate::writer::{Command, Mailbox, Writer};
use crate::{Limits, Log, Metrics, Query, Reader, Sandbox};

/// All the logs of one agent. Dropping it writes what is still queued.
#[derive(Debug)]
pub struct Audit {
    agent: Log,
    limits: Limits,
    mailbox: Arc<Mailbox>,
    metrics: Arc<Metrics>,
    thread: Option<JoinHandle<()>>,
}

impl Audit {
    /// Takes over the logs in `folder`, which is made if it is missing, and starts the thread.
    pub fn open(folder: &Path, limits: Limits) -> io::Result<Self> {
        let metrics = Arc::new(Metrics::new());
        let (writer, mailbox) = Writer::new(Store::open(folder, limits)?, metrics.clone());
        let thread = thread::Builder::new().name("audit".into()).spawn(|| writer.run())?;
        let agent = Log::open(None, limits, &mailbox, &metrics);
        Ok(Self { agent, limits, mailbox, metrics, thread: Some(thread) })
    }

    /// The log for what concerns no single sandbox.
    pub fn agent(&self) -> &Log {
        &self.agent
    }

    /// Opens a sandbox's log. One that an earlier agent began under this owner and id goes on.
    pub fn sandbox(&self, sandbox: Sandbox) -> Log {
        Log::open(Some(sandbox), self.limits, &self.mailbox, &self.metrics)
    }

    /// Reads the log of the owner's newest sandbox with this name or id, running or ended.
    /// Everything recorded before the call is in it.
    pub async fn read(&self, owner: u32, name: &str, query: Query) -> Option<Reader> {
        self.find(Subject::Sandbox { owner, name: name.into() }, query).await
    }

    /// Reads the agent's own log, which speaks of every user's providers.
    pub async fn read_agent(&self, query: Query) -> Option<Reader> {
        self.find(Subject::Agent, query).await
    }

    /// Returns once everything recorded so far is in the files.
    pub async fn flush(&self) {
        self.ask(Command::Flush).await;
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// The metrics as text of type [`Metrics::CONTENT_TYPE`], with all that was recorded so far.
    pub async fn render_metrics(&self) -> String {
        self.flush().await;
        self.metrics.render(Timestamp::now())
    }

    async fn find(&self, subject: Subject, query: Query) -> Option<Reader> {
        self.flush().await;
        let location = self.ask(|reply| Command::Find(subject, reply)).await??;
        Some(Reader::new(location, query))
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.mailbox.send(command(reply));
        answer.await.ok()
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        self.mailbox.send(Command::Stop);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the audit thread died; events since then are lost");
        }
    }
}
