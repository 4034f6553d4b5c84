//! Keeping credentials fresh: a [`LiveProvider`] is the one copy that every sandbox reads, and its
//! [`Refresher`] renews each short-lived token in a task of its own.

mod backoff;
mod error;
mod exchange;
mod github_app;
mod host;
mod jwt;
mod live;
pub(crate) mod oauth;
mod refresher;
mod service_account;
mod signal;
mod source;
mod status;
mod sts;
mod task;

pub use error::RefreshError;
pub(crate) use exchange::exchange;
pub(crate) use host::AGENT;
pub use host::{
    BoxFuture, Clock, Host, Http, Observer, RefreshEvent, RefreshOutcome, SystemClock, Unreachable,
    UserFiles, Vault,
};
pub(crate) use live::Current;
pub use live::LiveProvider;
pub use refresher::{Reconfigured, Refresher};
pub(crate) use source::{import_logins, write_back};
pub use status::{Health, RefreshStatus};
