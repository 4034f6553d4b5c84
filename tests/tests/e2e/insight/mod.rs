//! Seeing what happened, allowing it, and proving a policy safe.

mod drafts;
mod logs;
mod prove;
mod refresh;
