//! The commands that a user of the agent types. They reach it through its API alone.

pub mod client;
mod inputs;
mod login;
mod logs;
mod offline;
pub mod output;
pub mod person;
mod policy;
mod provider;
mod render;
mod rule;
mod run;
mod sandbox;
mod session;
mod status;
mod top;
mod transfer;

use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;
pub use offline::read_policy;
pub use provider::create_missing;
pub use run::report_launch;

use self::{client::Client, output::Output};

/// As with `env`, a command's own exit codes stay apart from our failure to run it.
const NOT_STARTED: u8 = 125;

#[derive(Subcommand)]
pub enum Command {
    /// Run commands in sandboxes
    #[command(subcommand)]
    Sandbox(sandbox::Command),
    /// Keep credentials, and attach them to sandboxes
    #[command(subcommand)]
    Provider(provider::Command),
    /// Change, show and check what sandboxes may reach
    #[command(subcommand)]
    Policy(policy::Command),
    /// Approve or reject the rules drafted from a sandbox's refusals
    #[command(subcommand)]
    Rule(rule::Command),
    /// Show what a sandbox did
    Logs(logs::Options),
    /// Watch sandboxes, decisions and credentials, and approve drafts
    Top,
    /// Say whether an agent answers, without starting one
    Status(Output),
    /// Print the agent's Prometheus metrics
    Metrics,
}

impl Command {
    /// What to exit with if [`run`](Self::run) fails.
    pub fn failure_code(&self) -> u8 {
        match self {
            Self::Sandbox(sandbox) if sandbox.runs_a_command() => NOT_STARTED,
            _ => 1,
        }
    }

    pub fn run(self, client: &Client) -> Result<ExitCode> {
        match self {
            Self::Sandbox(command) => return command.run(client),
            Self::Provider(command) => command.run(client)?,
            Self::Policy(command) => return command.run(client),
            Self::Rule(command) => command.run(client)?,
            Self::Logs(options) => options.run(client)?,
            Self::Top => top::run(client)?,
            Self::Status(output) => status::run(&client.clone().never_starting(), output)?,
            Self::Metrics => {
                client.clone().never_starting().lines("/metrics", |line| say!("{line}"))?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
