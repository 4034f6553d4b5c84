//! The guard: keeps a project's secrets from a sandbox, keeps what a sandbox writes from running on the
//! host, and lets a run be undone.
//!
//! | Module | Runs | Job |
//! | --- | --- | --- |
//! | [`history`] | In the command line | Snapshots, what changed between two, and putting one back |
//! | [`survey`] | In the command line | One walk over the project, for what to protect and what to record |
//! | `snapshot` | In the command line | What a walk records |
//! | `sentry` | Beside a sandbox | Covers the secrets, and stands between git and its folders |
//! | `git` | In both | Which of git's files are harmless, and the harmless part of the others |
//! | [`known`], [`dotenv`], `mcp` | In both | What the data files say of a name, and of a value |

mod data;
pub mod dotenv;
mod files;
mod git;
pub mod history;
pub mod known;
mod mcp;
mod parallel;
mod sentry;
mod snapshot;
pub mod survey;

pub use sentry::{NOTES, stand_guard};
