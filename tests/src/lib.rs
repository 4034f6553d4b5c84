//! The rig for end-to-end tests: a real agent in a folder of its own, real clients, and mock
//! services on loopback behind real names. The demo and the virtual machines use it too.
//!
//! ```no_run
//! use keyfence_tests::{Agent, GitHub, requires};
//!
//! requires!(root, "gh");
//! let github = GitHub::start();
//! let agent = Agent::builder().upstream(&github).start();
//! agent.add_github_provider("work", &github.token());
//!
//! let output = agent.sandbox(["--provider", "work"], ["gh", "api", "user"]).run();
//! assert_eq!(output.success().json()["login"], GitHub::LOGIN);
//! ```

// A rig that cannot do its job should fail the test at once.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod account;
mod agent;
mod authority;
mod command;
pub mod mock;
mod output;
pub mod requirements;
mod running;
mod wait;

pub use account::Account;
pub use agent::{Agent, AgentBuilder, keyfence, keyfence_binary};
pub use authority::Authority;
pub use command::{Command, User};
pub use mock::{
    Certificate, GitHub, Mock, Recorded, Route, Sshd, TcpMock, Upstream, WebSocketEcho,
};
pub use output::Output;
pub use requirements::tools_folder;
pub use running::Running;
pub use wait::eventually;

/// Files that are part of the test binary, so that it runs anywhere.
pub mod fixtures {
    /// A profile with bearer authentication and deny rules.
    pub const GITHUB_PROFILE: &str = include_str!("../fixtures/github.yaml");
    /// A profile with header authentication and an inference route.
    pub const CLAUDE_PROFILE: &str = include_str!("../fixtures/claude.yaml");
}
