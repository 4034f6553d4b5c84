//! Keyfence runs an untrusted program so that it can use credentials but never hold them.
//!
//! One executable is the command line, the agent, the runtime wrapper and a sandbox's first process.
//! Only this crate knows them all.

mod agent;
mod doctor;
mod manual;

use std::{ffi::OsString, os::unix::ffi::OsStrExt, path::Path, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};
use keyfence_api::Paths;
use keyfence_cli::{client::Client, output};
use keyfence_sandbox::{init, launch::INIT_ARGUMENT};

/// Under this name the program is `keyfence oci runtime`, for engines that take only a path.
const RUNTIME_NAME: &str = "keyfence-runtime";

/// Runs an untrusted program so that it can use credentials but never hold them
#[derive(Parser)]
#[command(
    name = "keyfence",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  keyfence run claude
  keyfence sandbox create --provider github -- gh pr list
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
    #[command(flatten)]
    Client(keyfence_cli::Command),
    /// Run the agent in the foreground
    Agent(agent::Options),
    /// Check that this machine has what the agent needs
    Doctor,
    /// Confine OCI containers
    #[command(subcommand)]
    Oci(keyfence_oci::Command),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  keyfence completions bash > /etc/bash_completion.d/keyfence"
    )]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    #[command(after_help = "Example:\n  keyfence man | man -l -")]
    Man,
}

fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    if arguments.get(1).is_some_and(|first| first.as_bytes() == INIT_ARGUMENT.to_bytes()) {
        return init::main(keyfence_guard::stand_guard);
    }
    if arguments.get(1).is_some_and(|first| first == keyfence_cli::COPY_ARGUMENT) {
        return keyfence_cli::copy_input();
    }
    if arguments.first().is_some_and(|name| Path::new(name).ends_with(RUNTIME_NAME)) {
        arguments.splice(1..1, ["oci", "runtime", "--"].map(OsString::from));
    }
    let command = Arguments::parse_from(arguments).command;
    let failure = if let Command::Client(command) = &command { command.failure_code() } else { 1 };
    run(command).unwrap_or_else(|error| {
        output::notice(format_args!("{error:#}"));
        failure.into()
    })
}

fn run(command: Command) -> Result<ExitCode> {
    let paths = Paths::from_environment()?;
    match command {
        Command::Client(command) => return command.run(&Client::new(paths)),
        Command::Agent(options) => return options.run(paths),
        Command::Doctor => return Ok(doctor::run(&paths)),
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
