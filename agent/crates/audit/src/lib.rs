//! Audit events, written as OCSF JSON lines, and the metrics drawn from them.
//!
//! Each sandbox has a [`Log`] with a queue of its own, so recording takes no shared lock and
//! touches no disk. One thread empties the queues in batches into numbered files, and a
//! [`Reader`] walks those files, for history and for following alike.

mod audit;
mod event;
mod journal;
mod limits;
mod log;
mod metrics;
mod ocsf;
mod queue;
mod readable;
mod reader;
mod store;
mod writer;

pub use audit::Audit;
pub use event::{
    Action, Caller, Change, Connection, Decision, Event, Finding, Injection, Lifecycle, Refresh,
    Request, Sandbox, Severity, Verdict,
};
pub use limits::Limits;
pub use log::Log;
pub use metrics::{Metrics, OpenConnection};
pub use readable::{escape, readable};
pub use reader::{Query, Reader};
