//! The events of one log that wait to be written, and the limits on adding to them.

use std::mem;

use jiff::Timestamp;

use crate::{Event, Limits, Verdict};

/// Room beyond the limit for changes, findings and lifecycle events, which no sandbox can cause.
const RESERVE: usize = 1024;

#[derive(Debug)]
pub(crate) struct Queue {
    limits: Limits,
    events: Vec<(Timestamp, Event)>,
    losses: Losses,
    second: i64,
    allowed: u32,
    refused: u32,
}

/// How many events never reached a file, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Losses {
    pub rate: u64,
    pub queue: u64,
    pub disk: u64,
}

impl Losses {
    pub fn total(&self) -> u64 {
        self.rate + self.queue + self.disk
    }

    pub fn add(&mut self, more: Self) {
        self.rate += more.rate;
        self.queue += more.queue;
        self.disk += more.disk;
    }

    /// Each cause that lost something, with its count.
    pub fn causes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        [("rate_limit", self.rate), ("queue_full", self.queue), ("write_failed", self.disk)]
            .into_iter()
            .filter(|(_, count)| *count > 0)
    }
}

impl Queue {
    pub fn new(limits: Limits) -> Self {
        let losses = Losses::default();
        Self { limits, events: Vec::new(), losses, second: 0, allowed: 0, refused: 0 }
    }

    /// Adds the event, or counts it as lost.
    pub fn push(&mut self, time: Timestamp, event: Event) {
        let verdict = event.verdict();
        let room = self.limits.queued_events + if verdict.is_none() { RESERVE } else { 0 };
        if self.events.len() >= room {
            self.losses.queue += 1;
        } else if verdict.is_some_and(|verdict| !self.spend(time, verdict)) {
            self.losses.rate += 1;
        } else {
            self.events.push((time, event));
        }
    }

    pub fn take(&mut self) -> (Vec<(Timestamp, Event)>, Losses) {
        // The next batch is likely to be the size of this one, and an idle log keeps nothing.
        let next = Vec::with_capacity(self.events.len());
        (mem::replace(&mut self.events, next), mem::take(&mut self.losses))
    }

    fn spend(&mut self, time: Timestamp, verdict: Verdict) -> bool {
        if self.second != time.as_second() {
            (self.second, self.allowed, self.refused) = (time.as_second(), 0, 0);
        }
        let spent = if verdict == Verdict::Allowed { &mut self.allowed } else { &mut self.refused };
        *spent = spent.saturating_add(1);
        *spent <= self.limits.events_per_second
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Connection, Decision, Lifecycle};

    fn push(queue: &mut Queue, second: i64, verdict: Verdict, count: usize) {
        let decision = Decision::new(verdict);
        let connection = Connection { caller: None, host: "a.test".into(), port: 443, decision };
        for _ in 0..count {
            queue.push(Timestamp::from_second(second).unwrap(), connection.clone().into());
        }
    }

    #[test]
    fn the_allowance_returns_each_second() {
        let mut queue = Queue::new(Limits { events_per_second: 3, ..Limits::default() });
        push(&mut queue, 1, Verdict::Allowed, 5);
        push(&mut queue, 2, Verdict::Allowed, 4);
        let (events, losses) = queue.take();
        assert_eq!((events.len(), losses), (6, Losses { rate: 3, ..Losses::default() }));
    }

    #[test]
    fn allowed_traffic_does_not_use_up_the_allowance_of_refusals() {
        let mut queue = Queue::new(Limits { events_per_second: 3, ..Limits::default() });
        push(&mut queue, 1, Verdict::Allowed, 10);
        push(&mut queue, 1, Verdict::Denied, 1);
        assert_eq!(queue.take().0.last().unwrap().1.verdict(), Some(Verdict::Denied));
    }

    #[test]
    fn a_queue_full_of_traffic_still_takes_a_lifecycle_event() {
        let mut queue = Queue::new(Limits { queued_events: 2, ..Limits::default() });
        push(&mut queue, 1, Verdict::Denied, 5);
        queue.push(Timestamp::UNIX_EPOCH, Lifecycle::Adopted.into());
        let (events, losses) = queue.take();
        assert_eq!((events.len(), losses), (3, Losses { queue: 3, ..Losses::default() }));
    }
}
