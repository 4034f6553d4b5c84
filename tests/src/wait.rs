//! Waiting for a condition, never for a length of time, and never for ever.

use std::thread;
use std::time::{Duration, Instant};

use crate::requirements::in_vm;

/// How long anything may take before it counts as stuck. Emulation is many times slower.
pub fn patience() -> Duration {
    Duration::from_secs(if in_vm() { 300 } else { 60 })
}

/// Waits until `condition` holds, and fails the test, naming `what`, if it never does.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let held = poll(patience(), || condition().then_some(()));
    assert!(held.is_some(), "gave up waiting until {what}");
}

/// Tries until there is a value or the time is up, pausing longer as time goes by.
pub fn poll<T>(limit: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let value = attempt();
        if value.is_some() || start.elapsed() > limit {
            return value;
        }
        let pause = start.elapsed() / 10;
        thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}
