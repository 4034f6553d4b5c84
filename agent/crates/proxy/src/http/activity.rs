//! Tells when a connection has been without a request for too long.
//!
//! hyper has no such limit for HTTP/2. For HTTP/1.1 it sets a new timer for each request, and
//! setting a thread's only timer costs a system call. Here one timer serves the whole connection.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

#[derive(Clone)]
pub struct Activity(Arc<Mutex<State>>);

struct State {
    under_way: usize,
    last_ended: Instant,
}

/// Counts a request as under way until it is dropped.
pub struct Busy(Activity);

impl Activity {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State { under_way: 0, last_ended: Instant::now() })))
    }

    pub fn begin(&self) -> Busy {
        self.0.lock().under_way += 1;
        Busy(self.clone())
    }

    /// Returns once no request has been under way for `period`.
    pub async fn fall_idle(&self, period: Duration) {
        while let Some(due) = self.earliest_idle(period) {
            sleep_until(due).await;
        }
    }

    fn earliest_idle(&self, period: Duration) -> Option<Instant> {
        let (state, now) = (self.0.lock(), Instant::now());
        let due = if state.under_way > 0 { now } else { state.last_ended } + period;
        (due > now).then_some(due)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.under_way -= 1;
        state.last_ended = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_period_runs_from_the_end_of_the_last_request() {
        let (seconds, start, activity) = (Duration::from_secs, Instant::now(), Activity::new());
        let request = async |begins, lasts| {
            sleep(seconds(begins)).await;
            let _busy = activity.begin();
            sleep(seconds(lasts)).await;
        };
        let idle = async {
            activity.fall_idle(seconds(10)).await;
            start.elapsed()
        };
        let (idle, ..) = tokio::join!(idle, request(9, 25), request(20, 1), request(43, 2));
        assert_eq!(idle, seconds(55));
    }
}
