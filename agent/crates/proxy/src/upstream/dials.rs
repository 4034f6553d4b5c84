//! Lets the requests of a burst wait for one new HTTP/2 connection, where each would open its own.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
    time::Duration,
};

use keyfence_policy::Destination;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{Target, http2::STREAMS};

/// How long another request's dial is waited for, before one of our own.
const PATIENCE: Duration = Duration::from_secs(1);
const MOST_REMEMBERED: usize = 256;

#[derive(Default)]
pub struct Dials {
    under_way: Mutex<Vec<UnderWay>>,
    /// Where the last dial gave HTTP/1.1, so that waiting would only lose time.
    unshared: Mutex<HashSet<Destination>>,
}

struct UnderWay {
    dial: Weak<Dial>,
    requests: usize,
}

/// Those who wait for it go on when it is dropped.
pub struct Dial {
    target: Target,
    /// Requests share a connection only if they can pay for its window.
    window: u32,
    over: CancellationToken,
}

pub enum Turn {
    Lead { _dial: Arc<Dial> },
    Follow(CancellationToken),
    Alone,
}

impl Dials {
    pub fn turn(&self, target: Target, window: u32) -> Turn {
        if self.unshared.lock().contains(&target.destination) {
            return Turn::Alone;
        }
        let mut under_way = self.under_way.lock();
        under_way.retain(|each| each.dial.strong_count() > 0);
        for each in under_way.iter_mut().filter(|each| each.requests < STREAMS) {
            let is_like = |dial: &Arc<Dial>| dial.window == window && dial.target == target;
            if let Some(dial) = each.dial.upgrade().filter(is_like) {
                each.requests += 1;
                return Turn::Follow(dial.over.clone());
            }
        }
        let dial = Arc::new(Dial { target, window, over: CancellationToken::new() });
        under_way.push(UnderWay { dial: Arc::downgrade(&dial), requests: 1 });
        Turn::Lead { _dial: dial }
    }

    /// Notes what came of a dial that offered HTTP/2.
    pub fn learn(&self, destination: &Destination, is_shared: bool) {
        let mut unshared = self.unshared.lock();
        if unshared.len() >= MOST_REMEMBERED {
            unshared.clear();
        }
        if is_shared {
            unshared.remove(destination);
        } else {
            unshared.insert(destination.clone());
        }
    }
}

impl Turn {
    /// Returns whether there was another's dial to wait for.
    pub async fn wait(&self) -> bool {
        let Self::Follow(over) = self else { return false };
        let _ = timeout(PATIENCE, over.cancelled()).await;
        true
    }

    pub fn end(&mut self) {
        *self = Self::Alone;
    }
}

impl Drop for Dial {
    fn drop(&mut self) {
        self.over.cancel();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(host: &str) -> Target {
        Target { destination: Destination::new(host, 443), tls: None, http2: true }
    }

    #[test]
    fn only_like_requests_wait_and_no_more_than_a_connection_takes() {
        let dials = Dials::default();
        let mut first = dials.turn(target("a.test"), 1);
        assert!(matches!(dials.turn(target("b.test"), 1), Turn::Lead { .. }));
        assert!(matches!(dials.turn(target("a.test"), 2), Turn::Lead { .. }));

        let others = Vec::from_iter((0..STREAMS).map(|_| dials.turn(target("a.test"), 1)));
        let waiting = || {
            let waits = |turn: &&Turn| matches!(turn, Turn::Follow(over) if !over.is_cancelled());
            others.iter().filter(waits).count()
        };
        assert_eq!(waiting(), STREAMS - 1);
        first.end();
        assert_eq!(waiting(), 0);
    }

    #[test]
    fn nobody_waits_where_the_last_dial_gave_http1() {
        let (dials, destination) = (Dials::default(), target("a.test").destination);
        dials.learn(&destination, false);
        assert!(matches!(dials.turn(target("a.test"), 1), Turn::Alone));
        dials.learn(&destination, true);
        assert!(matches!(dials.turn(target("a.test"), 1), Turn::Lead { .. }));
    }
}
