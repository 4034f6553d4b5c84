//! The questions that one sandbox has for its owner, and the answers that await their requests.
//!
//! A question never changes once it has an id, and ids are random, so an answer cannot reach any
//! request but the one that was shown: not after a restart either.

use std::{sync::Arc, time::Duration};

use keyfence_policy::ask::{Lasting, Shown};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::{limits::QUESTIONS, refusal::Refusal};

pub struct Question {
    /// Like requests have the same.
    pub(crate) digest: [u8; 32],
    /// Whether one approval serves every client that is waiting, as it does for a read.
    pub(crate) serves_all: bool,
    pub shown: Shown,
    pub lasting: Option<Lasting>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Approve,
    Deny,
}

/// A question, as things stand.
#[derive(Clone)]
pub struct Case {
    pub id: String,
    pub question: Arc<Question>,
    /// How many requests wait on it. It stays open without any, for a retry.
    pub clients: usize,
    pub until: Instant,
    is_announced: bool,
    answered: Option<Answered>,
}

#[derive(Clone, Copy)]
struct Answered {
    answer: Answer,
    /// How many more requests may have it.
    uses: usize,
    was_used: bool,
}

pub struct Desk {
    patience: Duration,
    cases: Mutex<Vec<Case>>,
    changed: Notify,
}

/// One request's place at a question.
pub(crate) struct Ticket<'a> {
    desk: &'a Desk,
    id: String,
}

impl Desk {
    pub(crate) fn new(patience: Duration) -> Self {
        Self { patience, cases: Mutex::default(), changed: Notify::new() }
    }

    /// Those without an answer, oldest first.
    pub fn open(&self) -> Vec<Case> {
        self.with(|cases| cases.iter().filter(|case| case.answered.is_none()).cloned().collect())
    }

    /// Waits for a question that this has not returned before.
    pub async fn next_to_announce(&self) -> Case {
        self.when(|cases| {
            let is_new = |case: &&mut Case| !case.is_announced && case.answered.is_none();
            let case = cases.iter_mut().find(is_new)?;
            case.is_announced = true;
            Some(case.clone())
        })
        .await
    }

    /// Returns whether the question was still open.
    pub fn answer(&self, id: &str, answer: Answer) -> bool {
        let answered = self.with(|cases| {
            let case = cases.iter_mut().find(|case| case.id == id && case.answered.is_none())?;
            let is_for_all = answer == Answer::Deny || case.question.serves_all;
            let uses = if is_for_all { case.clients.max(1) } else { 1 };
            case.answered = Some(Answered { answer, uses, was_used: false });
            case.until = Instant::now() + self.patience;
            Some(())
        });
        self.changed.notify_waiters();
        answered.is_some()
    }

    /// Drops a question, whose requests are then decided afresh.
    pub fn withdraw(&self, id: &str) {
        self.with(|cases| cases.retain(|case| case.id != id));
        self.changed.notify_waiters();
    }

    /// Joins the question of a like request, or else opens this one. It is kept at least `until`.
    pub(crate) fn join(&self, question: Question, until: Instant) -> Result<Ticket<'_>, Refusal> {
        let full = || Refusal::Limit("requests that wait for approval");
        let id = self.with(|cases| {
            let is_like = |case: &&mut Case| case.question.digest == question.digest;
            if let Some(case) = cases.iter_mut().find(is_like) {
                (case.clients, case.until) = (case.clients + 1, case.until.max(until));
                return Some(case.id.clone());
            }
            let id = random_id().filter(|_| cases.len() < QUESTIONS)?;
            let question = Arc::new(question);
            let (is_announced, answered) = (false, None);
            cases.push(Case {
                id: id.clone(),
                question,
                clients: 1,
                until,
                is_announced,
                answered,
            });
            Some(id)
        });
        self.changed.notify_waiters();
        Ok(Ticket { desk: self, id: id.ok_or_else(full)? })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Vec<Case>) -> T) -> T {
        let (mut cases, now) = (self.cases.lock(), Instant::now());
        cases.retain(|case| now < case.until && case.answered.is_none_or(|it| it.uses > 0));
        work(&mut cases)
    }

    async fn when<T>(&self, found: impl Fn(&mut Vec<Case>) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = self.with(&found) {
                return found;
            }
            changed.await;
        }
    }
}

impl Ticket<'_> {
    /// Returns once the question has been answered or withdrawn.
    pub async fn closing(&self) {
        let is_open = |case: &Case| case.id == self.id && case.answered.is_none();
        self.desk.when(|cases| (!cases.iter().any(is_open)).then_some(())).await;
    }

    /// Uses the answer, unless there is none or other requests have used it up.
    pub fn claim(&self) -> Option<Answer> {
        self.desk.with(|cases| {
            let answered = cases.iter_mut().find(|case| case.id == self.id)?.answered.as_mut()?;
            (answered.uses, answered.was_used) = (answered.uses - 1, true);
            Some(answered.answer)
        })
    }

    /// For a request that no longer needs the answer. The last one takes the question with it.
    pub fn cancel(self) {
        self.desk.with(|cases| cases.retain(|case| case.id != self.id || case.clients > 1));
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.desk.with(|cases| {
            let Some(case) = cases.iter_mut().find(|case| case.id == self.id) else { return };
            case.clients -= 1;
            // An answer that reached nobody is kept for one retry.
            if let Some(Answered { uses, was_used, .. }) = &mut case.answered {
                *uses = case.clients.max(usize::from(!*was_used)).min(*uses);
            }
        });
    }
}

fn random_id() -> Option<String> {
    let mut bytes = [0; 4];
    boring::rand::rand_bytes(&mut bytes).ok()?;
    Some(format!("{:08x}", u32::from_be_bytes(bytes)))
}
