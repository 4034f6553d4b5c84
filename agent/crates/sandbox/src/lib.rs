//! Makes sandboxes: cgroup, namespaces, root filesystem, Landlock and seccomp.
//!
//! [`launch`] starts a sandbox's first process, [`init`]. That process builds the root filesystem,
//! gives up every privilege, and then serves the [`protocol`] on a socket that only the host can
//! reach. It depends on no other process, so a sandbox outlives the agent.

pub mod accounts;
pub mod bounds;
pub mod cgroup;
pub mod channel;
pub mod confine;
pub mod container;
mod error;
pub mod init;
pub mod launch;
pub mod net;
pub mod pattern;
pub mod protocol;
mod rootfs;
pub mod socket;
mod spec;
mod starter;
pub mod sys;
pub mod trust;
pub mod walk;

pub use error::{Context, Error, Result};
pub use rootfs::{HOME, is_own};
pub use spec::{
    Access, Checkout, Container, Grant, Guard, NameFiles, Need, Placeholders, Plan, Spec, User,
};
pub use walk::resolve_unplanted;
