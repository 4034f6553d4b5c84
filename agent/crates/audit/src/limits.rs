//! The bounds on what logging may cost in memory and on disk.

use serde::Deserialize;

const MIB: u64 = 1 << 20;

/// Bounds for the audit logs. A configuration file may give any subset.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Allowed connections and requests that one sandbox may log each second. Its refusals have
    /// a second allowance of the same size, so that ordinary traffic cannot hide them.
    pub events_per_second: u32,
    /// Events of one sandbox that may wait to be written.
    pub queued_events: usize,
    /// Size of the files of one sandbox, and of the agent's.
    pub log_bytes: u64,
    /// Size of all files together.
    pub total_bytes: u64,
    /// Number of ended sandboxes whose logs are kept.
    pub ended_logs: usize,
}

impl Limits {
    /// A full log drops its oldest file, and with it an eighth of its history.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.log_bytes.min(self.total_bytes) / 8
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            events_per_second: 50_000,
            queued_events: 16_384,
            log_bytes: 64 * MIB,
            total_bytes: 1024 * MIB,
            ended_logs: 1000,
        }
    }
}
