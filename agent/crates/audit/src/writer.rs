//! The thread that empties the queues into the files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::ocsf::Encoder;
use crate::queue::{Losses, Queue};
use crate::store::{Key, Location, Store, Subject};
use crate::{Event, Lifecycle, Metrics, Sandbox};

/// How long events gather between rounds while there is traffic.
const ROUND: Duration = Duration::from_millis(50);
/// The shortest time between two reports of one log's losses, unless someone is reading.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Lines are written once this many bytes have gathered, while they are still in the cache.
const WRITE_SIZE: usize = 128 << 10;

pub(crate) enum Command {
    Wake,
    Open(Option<Sandbox>, Arc<Mutex<Queue>>),
    Close(Arc<Mutex<Queue>>),
    Flush(oneshot::Sender<()>),
    Find(Subject, oneshot::Sender<Option<Location>>),
    Stop,
}

/// The way to reach the thread.
#[derive(Debug)]
pub(crate) struct Mailbox {
    commands: Sender<Command>,
    asleep: AtomicBool,
}

impl Mailbox {
    pub fn send(&self, command: Command) {
        // Logs may outlive the thread while the agent shuts down.
        let _ = self.commands.send(command);
    }

    /// Costs one load, except for the first event after a quiet round.
    pub fn wake(&self) {
        if self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst) {
            self.send(Command::Wake);
        }
    }
}

pub(crate) struct Writer {
    commands: Receiver<Command>,
    mailbox: Arc<Mailbox>,
    sources: Vec<Source>,
    sink: Sink,
}

/// An open log, as the thread sees it.
struct Source {
    key: Key,
    name: String,
    queue: Arc<Mutex<Queue>>,
    encoder: Encoder,
    unreported: Losses,
    next_report: Instant,
}

struct Sink {
    store: Store,
    metrics: Arc<Metrics>,
    lines: Vec<u8>,
}

impl Writer {
    pub fn new(store: Store, metrics: Arc<Metrics>) -> (Self, Arc<Mailbox>) {
        let (sender, commands) = mpsc::channel();
        let mailbox = Arc::new(Mailbox { commands: sender, asleep: AtomicBool::new(false) });
        let sink = Sink { store, metrics, lines: Vec::new() };
        (Self { commands, mailbox: mailbox.clone(), sources: Vec::new(), sink }, mailbox)
    }

    pub fn run(mut self) {
        loop {
            match self.next_command() {
                Command::Wake => {}
                Command::Open(sandbox, queue) => self.open(sandbox, queue),
                Command::Close(queue) => self.close(&queue),
                Command::Flush(reply) => {
                    self.round(true);
                    let _ = reply.send(());
                }
                Command::Find(subject, reply) => {
                    let _ = reply.send(self.sink.store.find(&subject));
                }
                Command::Stop => {
                    self.round(true);
                    return;
                }
            }
        }
    }

    /// Writes in rounds until a command comes, and sleeps when a round finds nothing.
    fn next_command(&mut self) -> Command {
        while self.round(false) {
            if let Ok(command) = self.commands.recv_timeout(ROUND) {
                return command;
            }
        }
        self.mailbox.asleep.store(true, SeqCst);
        // An event queued just before the flag went up has woken nobody.
        if self.round(false) {
            self.mailbox.wake();
        }
        let command = self.commands.recv().unwrap_or(Command::Stop);
        self.mailbox.asleep.store(false, SeqCst);
        if matches!(command, Command::Wake) {
            // Let a batch gather, or steady traffic would wake the thread for each event.
            return self.commands.recv_timeout(ROUND).unwrap_or(command);
        }
        command
    }

    /// Empties every queue, and says whether another round is called for.
    fn round(&mut self, report_now: bool) -> bool {
        let mut busy = false;
        for source in &mut self.sources {
            busy |= self.sink.drain(source, report_now);
        }
        busy
    }

    fn open(&mut self, sandbox: Option<Sandbox>, queue: Arc<Mutex<Queue>>) {
        self.sources.push(Source {
            name: sandbox.as_ref().map_or("agent", |sandbox| &sandbox.name).into(),
            encoder: Encoder::new(sandbox.as_ref()),
            key: self.sink.store.begin(sandbox),
            queue,
            unreported: Losses::default(),
            next_report: Instant::now(),
        });
    }

    fn close(&mut self, queue: &Arc<Mutex<Queue>>) {
        for mut source in self.sources.extract_if(.., |source| Arc::ptr_eq(&source.queue, queue)) {
            self.sink.drain(&mut source, true);
            self.sink.store.release(&source.key);
        }
    }
}

impl Sink {
    /// Writes what one log has queued, and says whether it had, or still has, anything to write.
    fn drain(&mut self, source: &mut Source, report_now: bool) -> bool {
        let (events, mut losses) = source.queue.lock().take();
        let mut stopped = false;
        for (time, event) in &events {
            self.metrics.observe(event, source.key == Key::Agent);
            stopped |= matches!(event, Event::Lifecycle(Lifecycle::Stopped { .. }));
            source.encoder.event(*time, event, &mut self.lines);
            if self.lines.len() >= WRITE_SIZE {
                losses.disk += self.write(&source.key);
            }
        }
        losses.disk += self.write(&source.key);
        self.metrics.count_losses(losses);
        source.unreported.add(losses);
        if source.unreported.total() > 0
            && (report_now || stopped || Instant::now() >= source.next_report)
        {
            self.report(source);
        }
        if stopped {
            self.store.dismiss_followers(&source.key);
        }
        !events.is_empty() || source.unreported.total() > 0
    }

    /// Notes the losses in the log that suffered them. If that fails too, they stay owed.
    fn report(&mut self, source: &mut Source) {
        source.next_report = Instant::now() + REPORT_INTERVAL;
        source.encoder.losses(Timestamp::now(), source.unreported, &mut self.lines);
        if self.write(&source.key) == 0 {
            for (cause, count) in source.unreported.causes() {
                tracing::warn!(log = source.name, cause, count, "audit events were lost");
            }
            source.unreported = Losses::default();
        }
    }

    /// Writes the gathered lines, and returns how many of them were lost.
    fn write(&mut self, key: &Key) -> u64 {
        let lost = self.store.append(key, &self.lines);
        self.lines.clear();
        lost
    }
}
