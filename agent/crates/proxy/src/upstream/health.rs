//! Finds out that an upstream connection has gone silent, as after a sleep or a change of network.
//!
//! A quiet connection is not a silent one. Only what the peer owes at once counts against it: TCP's
//! acknowledgements, and in HTTP/2 the answer to a probe. Time is counted in ticks, so a pause of our
//! own is never taken for the peer's.

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use keyfence_sandbox::sys::tcp_info;
use rustix::net::sockopt::set_socket_linger;
use tokio::{
    net::TcpStream,
    time::{Instant, Interval, MissedTickBehavior, interval_at},
};

const TICK: Duration = Duration::from_secs(1);
/// Quiet ticks before a probe, with a new request unanswered and without.
const PROBE_SOON: u32 = 2;
const PROBE_LATER: u32 = 15;
/// Ticks that the peer has to answer, while a request waits for its response and while none does.
/// A stream that has begun cannot be moved to another connection, so it sits out a short outage.
const PATIENCE: u32 = 8;
const LONG_PATIENCE: u32 = 45;
/// Ticks that a connection which nobody uses may go without progress, while it tries to close.
const LINGER: u32 = 30;

/// What a connection's users and its [`Watch`] tell each other.
#[derive(Default)]
pub struct Health {
    /// Requests that wait for the head of their response.
    waiting: AtomicUsize,
    /// Requests since the last probe that got no response, whether or not they still wait.
    unanswered: AtomicUsize,
    doubted: AtomicBool,
    retired: AtomicBool,
    silent: AtomicBool,
}

/// Counts a request as waiting until it is dropped.
pub struct Waiting<'a>(&'a Health);

impl Health {
    pub fn wait(&self) -> Waiting<'_> {
        self.waiting.fetch_add(1, Relaxed);
        self.unanswered.fetch_add(1, Relaxed);
        Waiting(self)
    }

    /// Whether it may be given another request.
    pub fn is_good(&self) -> bool {
        !self.doubted.load(Relaxed) && !self.is_retired()
    }

    /// What is under way goes on, but nothing more begins.
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    /// Whether it was closed for its silence.
    pub fn was_silent(&self) -> bool {
        self.silent.load(Relaxed)
    }
}

impl Waiting<'_> {
    pub fn answered(self) {
        let _ = self.0.unanswered.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Send something that the peer must answer.
    Probe,
    Close,
}

/// Looks at one connection from the task that drives it.
pub struct Watch {
    /// A second descriptor, since the first is hidden inside hyper or h2.
    socket: OwnedFd,
    ticks: Interval,
    judge: Judge,
}

impl Watch {
    pub fn new(socket: &TcpStream, can_probe: bool) -> io::Result<(Self, Arc<Health>)> {
        let mut ticks = interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let judge = Judge { can_probe, ..Judge::default() };
        let health = judge.health.clone();
        Ok((Self { socket: socket.as_fd().try_clone_to_owned()?, ticks, judge }, health))
    }

    pub async fn next(&mut self) -> Step {
        loop {
            self.ticks.tick().await;
            let Ok(info) = tcp_info(self.socket.as_fd()) else { continue };
            let step = self.judge.tick(Signs {
                segments: info.tcpi_segs_in,
                received: info.tcpi_bytes_received,
                acknowledged: info.tcpi_bytes_acked,
                has_backlog: info.tcpi_unacked > 0 || info.tcpi_notsent_bytes > 0,
                // TCP's own probes are far apart on a full window, so one may be lost.
                is_owed: info.tcpi_unacked > 0 || info.tcpi_probes > 1,
            });
            if step == Some(Step::Close) {
                // Otherwise the kernel might yet deliver a request that has been given up.
                let _ = set_socket_linger(&self.socket, Some(Duration::ZERO));
            }
            if let Some(step) = step {
                return step;
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.judge.health.retire();
    }
}

/// What the kernel has seen of the peer.
#[derive(Clone, Copy, Default)]
struct Signs {
    segments: u32,
    received: u64,
    acknowledged: u64,
    /// Whether bytes of ours have yet to arrive.
    has_backlog: bool,
    /// Whether TCP is waiting for an acknowledgement.
    is_owed: bool,
}

/// The counts are of ticks in a row.
#[derive(Default)]
struct Judge {
    health: Arc<Health>,
    can_probe: bool,
    last: Signs,
    quiet: u32,
    unacknowledged: u32,
    /// Since a probe, if it is still to be answered.
    probed: Option<u32>,
    unused: u32,
}

impl Judge {
    fn tick(&mut self, now: Signs) -> Option<Step> {
        let (last, health) = (std::mem::replace(&mut self.last, now), &self.health);
        let count = |ticks: u32, goes_on| if goes_on { ticks.saturating_add(1) } else { 0 };
        let (heard, advanced) =
            (now.received != last.received, now.acknowledged != last.acknowledged);
        let is_stuck = last.is_owed && now.is_owed && now.segments == last.segments;
        self.quiet = count(self.quiet, !heard);
        self.unacknowledged = count(self.unacknowledged, is_stuck);
        self.unused = count(self.unused, Arc::strong_count(health) == 1 && !advanced);
        // On a slow line, a probe waits its turn behind an upload.
        let is_queued = now.has_backlog && advanced;
        self.probed = self.probed.filter(|_| !heard).map(|ticks| ticks + u32::from(!is_queued));

        let overdue = self.unacknowledged.max(self.probed.unwrap_or(0));
        health.doubted.store(overdue > 0, Relaxed);
        let patience = if health.waiting.load(Relaxed) > 0 { PATIENCE } else { LONG_PATIENCE };
        if overdue >= patience || self.unused >= LINGER {
            health.silent.store(overdue >= patience, Relaxed);
            return Some(Step::Close);
        }
        let due = if health.unanswered.load(Relaxed) > 0 { PROBE_SOON } else { PROBE_LATER };
        (self.can_probe && self.probed.is_none() && self.quiet >= due).then(|| {
            health.unanswered.store(0, Relaxed);
            self.probed = Some(0);
            Step::Probe
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tick at which a connection is closed, within an hour. `peer` is told of each probe.
    fn closes_at(can_probe: bool, waits: bool, peer: impl Fn(&mut Signs, bool)) -> Option<u32> {
        let mut judge = Judge { can_probe, ..Judge::default() };
        let (health, mut signs, mut step) = (judge.health.clone(), Signs::default(), None);
        let _waiting = waits.then(|| health.wait());
        (1..3600).find(|_| {
            peer(&mut signs, step == Some(Step::Probe));
            step = judge.tick(signs);
            step == Some(Step::Close)
        })
    }

    #[test]
    fn a_peer_that_says_nothing_but_what_it_owes_is_never_cut() {
        for waits in [true, false] {
            assert_eq!(
                closes_at(true, waits, |signs, probed| signs.received += u64::from(probed)),
                None
            );
            assert_eq!(closes_at(false, waits, |_, _| {}), None);
        }
    }

    #[test]
    fn a_slow_upload_and_a_full_window_are_not_silence() {
        let slow = |signs: &mut Signs, _| {
            (signs.has_backlog, signs.is_owed) = (true, true);
            (signs.acknowledged, signs.segments) = (signs.acknowledged + 1, signs.segments + 1);
        };
        assert_eq!(closes_at(true, true, slow), None);
        assert_eq!(closes_at(false, true, |signs, _| signs.has_backlog = true), None);
    }

    #[test]
    fn silence_ends_a_request_soon_and_a_stream_later() {
        assert_eq!(closes_at(true, true, |_, _| {}), Some(10));
        assert_eq!(closes_at(true, false, |_, _| {}), Some(60));
        assert_eq!(closes_at(false, true, |signs, _| signs.is_owed = true), Some(9));
    }
}
