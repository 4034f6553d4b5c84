//! Providers, injection, inference and refresh, on the real path.

mod catalogue;
mod create;
mod external;
mod foreign;
mod inference;
mod injection;
pub mod issuer;
mod logins;
mod rotation;
mod workloads;
