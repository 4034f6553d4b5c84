//! When to try again after a refresh has failed.

use jiff::Timestamp;

use crate::stored::after;

const BACKOFF: [i64; 5] = [5, 15, 30, 60, 120];

/// When to try again after this many failures in a row. The last interval repeats for good.
pub(crate) fn retry_at(now: Timestamp, failures: u32) -> Timestamp {
    after(now, BACKOFF.into_iter().take(failures as usize).next_back().unwrap_or(0))
}

/// Whether the first attempt and all its retries have failed.
pub(crate) fn is_degraded(failures: u32) -> bool {
    failures as usize > BACKOFF.len()
}
