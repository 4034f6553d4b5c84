//! The command line.

mod agent;
pub mod client;
mod doctor;
mod inputs;
mod login;
mod logs;
mod manual;
mod offline;
pub mod output;
mod policy;
mod provider;
mod rule;
mod run;
mod sandbox;
mod session;
mod top;
mod transfer;

use std::{ffi::OsString, path::Path, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};
pub use offline::read_policy;
pub use provider::create_missing;
pub use run::report_launch;

use self::{client::Client, output::Output};
use crate::{oci, paths::Paths};

/// Under this name the program is `keyfence oci runtime`, for engines that take only a path.
const RUNTIME_NAME: &str = "keyfence-runtime";
/// As with `env`, a command's own exit codes stay apart from our failure to run it.
const NOT_STARTED: u8 = 125;

/// Runs an untrusted program so that it can use credentials but never hold them
#[derive(Parser)]
#[command(
    name = "keyfence",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  sudo -E keyfence sandbox create --provider github -- bash
  keyfence logs --denied
  keyfence policy update --add-endpoint docs.rs:443:read-only --binary /usr/bin/curl

KEYFENCE_HOME=DIR moves the agent's config, state and socket beneath DIR."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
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
    /// Run the agent in the foreground
    Agent(agent::Options),
    /// Say whether an agent answers, without starting one
    Status(Output),
    /// Check that this machine has what the agent needs
    Doctor,
    /// Print the agent's Prometheus metrics
    Metrics,
    /// Confine OCI containers
    #[command(subcommand)]
    Oci(oci::Command),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  keyfence completions bash > /etc/bash_completion.d/keyfence"
    )]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    #[command(after_help = "Example:\n  keyfence man | man -l -")]
    Man,
}

pub fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    if arguments.first().is_some_and(|name| Path::new(name).ends_with(RUNTIME_NAME)) {
        arguments.splice(1..1, ["oci", "runtime", "--"].map(OsString::from));
    }
    let command = Arguments::parse_from(arguments).command;
    let failure = if matches!(&command, Command::Sandbox(sandbox) if sandbox.runs_a_command()) {
        NOT_STARTED
    } else {
        1
    };
    run(command).unwrap_or_else(|error| {
        output::notice(format_args!("{error:#}"));
        failure.into()
    })
}

fn run(command: Command) -> Result<ExitCode> {
    let paths = Paths::from_environment()?;
    let client = Client::new(paths.clone());
    match command {
        Command::Sandbox(command) => return command.run(&client),
        Command::Provider(command) => command.run(&client)?,
        Command::Policy(command) => return command.run(&client),
        Command::Rule(command) => command.run(&client)?,
        Command::Logs(options) => options.run(&client)?,
        Command::Top => top::run(&client)?,
        Command::Agent(options) => return options.run(paths),
        Command::Status(output) => agent::status(&client.never_starting(), output)?,
        Command::Doctor => return Ok(doctor::run(&paths)),
        Command::Metrics => {
            client.never_starting().lines("/metrics", |line| output::say!("{line}"))?
        }
        Command::Oci(command) => command.run(&paths)?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man => manual::page()?,
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_command_line_is_consistent() {
        super::Arguments::command().debug_assert();
    }
}
