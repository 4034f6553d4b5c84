//! Carries questions to the process that keeps a sandbox's keys, on the host and as their owner.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use keyfence_provider::profile::keeper::{Answer, Question};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};

use crate::refusal::Refusal;

const MOST_WAITING: usize = 16;
/// Long enough to touch a key, or to type a PIN.
const ANSWER_TIME: Duration = Duration::from_secs(60);
const SILENT: &str = "nothing on the host answered for your keys. They are used by a process that \
    `keyfence run` or `sandbox create` starts, and cannot ask for a passphrase on the terminal";

pub struct Keeper {
    asking: mpsc::Sender<(u64, Question)>,
    asked: tokio::sync::Mutex<mpsc::Receiver<(u64, Question)>>,
    waiting: Mutex<HashMap<u64, oneshot::Sender<Answer>>>,
    room: Semaphore,
    count: AtomicU64,
}

impl Default for Keeper {
    fn default() -> Self {
        let (asking, asked) = mpsc::channel(MOST_WAITING);
        // An answer to an earlier agent's question must not fit one of ours.
        let started = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let room = Semaphore::new(MOST_WAITING);
        Self { asking, asked: asked.into(), waiting: Mutex::default(), room, count: started.into() }
    }
}

impl Keeper {
    /// Waits for a question that somebody still wants answered.
    pub async fn next(&self) -> Option<(u64, Question)> {
        let mut asked = self.asked.lock().await;
        loop {
            let (number, question) = asked.recv().await?;
            if self.waiting.lock().get(&number).is_some_and(|asker| !asker.is_closed()) {
                return Some((number, question));
            }
        }
    }

    pub fn answer(&self, number: u64, answer: Answer) {
        if let Some(asker) = self.waiting.lock().remove(&number) {
            let _ = asker.send(answer);
        }
    }

    pub(crate) async fn ask(&self, question: Question) -> Result<Answer, Refusal> {
        let exchange = async {
            let _turn = self.room.acquire().await.ok()?;
            let (number, (asker, answer)) = (self.count.fetch_add(1, Relaxed), oneshot::channel());
            self.waiting.lock().retain(|_, asker| !asker.is_closed());
            self.waiting.lock().insert(number, asker);
            self.asking.send((number, question)).await.ok()?;
            answer.await.ok()
        };
        match timeout(ANSWER_TIME, exchange).await.ok().flatten() {
            Some(Answer::Failure { reason }) => Err(Refusal::Keys(reason)),
            answer => answer.ok_or_else(|| Refusal::Keys(SILENT.to_owned())),
        }
    }

    pub(crate) async fn signature(&self, question: Question) -> Result<Vec<u8>, Refusal> {
        match self.ask(question).await? {
            Answer::Signature { bytes } => Ok(bytes),
            _ => Err(Refusal::Keys("the answer held no signature".to_owned())),
        }
    }
}
