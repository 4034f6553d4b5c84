//! A sandbox to work in all day.

mod command;
mod manual;
mod parent_proxy;
mod transfer;
mod view;

use keyfence_tests::{Agent, AgentBuilder};

/// Starts an agent for which every name without a mock leads to a closed port on loopback.
#[track_caller]
pub fn start_offline(agent: AgentBuilder) -> Agent {
    agent.arg("--connect-to").arg("::127.0.0.1:1").start()
}
