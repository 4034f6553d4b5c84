//! Keeps a thread awake for a client that sends request after request to a server nearby.
//!
//! The thread would fall asleep twice in each of them, and waking a processor takes longer than the
//! proxy's own work. With a second client there is better use for the processor, so then it sleeps.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The longest time from one request of a run to the next, and so the most that is spent in vain.
const GAP: Duration = Duration::from_micros(500);
/// How many requests make a run.
const RUN: u32 = 16;

/// Which of all the proxy's connections made the last request.
pub struct Latest(Option<AtomicUsize>);

/// The pace of one connection.
#[derive(Default)]
pub struct Linger(Arc<Mutex<Run>>);

#[derive(Default)]
struct Run {
    last: Option<Instant>,
    length: u32,
}

impl Default for Latest {
    /// A single processor is needed by the client and the server too.
    fn default() -> Self {
        let are_several = thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        Self(are_several.then(AtomicUsize::default))
    }
}

impl Linger {
    pub fn note_request(&self, Latest(latest): &Latest) {
        let this = Arc::as_ptr(&self.0).addr();
        let is_alone = latest.as_ref().is_some_and(|latest| latest.swap(this, Relaxed) == this);
        if self.0.lock().extend(is_alone, Instant::now()) {
            let run = self.0.clone();
            // A runtime with a task to run looks at its sockets without waiting for them.
            tokio::spawn(async move {
                while run.lock().goes_on(Instant::now()) {
                    tokio::task::yield_now().await;
                }
            });
        }
    }
}

impl Run {
    /// Returns whether this request makes it one.
    fn extend(&mut self, is_alone: bool, now: Instant) -> bool {
        self.length =
            if is_alone && self.is_recent(now) { self.length.saturating_add(1) } else { 0 };
        self.last = Some(now);
        self.length == RUN
    }

    fn goes_on(&self, now: Instant) -> bool {
        self.length >= RUN && self.is_recent(now)
    }

    fn is_recent(&self, now: Instant) -> bool {
        self.last.is_some_and(|last| now - last < GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_quick_requests_of_a_lone_client_make_a_run_and_it_ends_with_them() {
        let (mut run, mut now) = (Run::default(), Instant::now());
        let mut send = |count, is_alone, gap| {
            let begun = (0..count).filter(|_| {
                now += gap;
                run.extend(is_alone, now)
            });
            (begun.count(), run.goes_on(now), run.goes_on(now + GAP))
        };
        assert_eq!(send(100, true, GAP), (0, false, false));
        assert_eq!(send(100, true, GAP / 2), (1, true, false));
        assert_eq!(send(1, false, GAP / 2), (0, false, false));
        assert_eq!(send(RUN - 1, true, GAP / 2), (0, false, false));
        assert_eq!(send(1, true, GAP / 2), (1, true, false));
    }
}
