//! `sandbox create` and `sandbox exec`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use keyfence_api::Sandbox;

use super::{Launch, Manner, Options, Place, or_shell, values::Variable};
use crate::{
    client::Client,
    host::{person, terminal},
    offline::read_policy,
    session::{self, Command},
};

#[derive(Args)]
#[command(after_help = "\
Examples:
  keyfence sandbox create --provider github -- gh pr list
  keyfence sandbox create --with repository,toolchains --provider cargo -- cargo test
  keyfence sandbox create --name dev --policy policy.yaml --detach -- sleep infinity
  keyfence sandbox create --learn policy.yaml -- npm install")]
pub struct Create {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    manner: Manner,
    /// The command and its arguments [default: a shell]
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Args)]
#[command(after_help = "Example:\n  keyfence sandbox exec dev -- git status")]
pub struct Exec {
    sandbox: Option<String>,
    /// Set a variable, or with no value pass on your own
    #[arg(long, short, value_name = "KEY[=VALUE]", value_parser = Variable::from_flag)]
    env: Vec<Variable>,
    /// The command and its arguments [default: a shell]
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Create {
    pub fn run(self, client: &Client) -> Result<u8> {
        let Self { options, manner, command } = self;
        let policy = options.policy.as_deref().map(read_policy).transpose()?;
        Launch::new(options, policy, manner, command, Place::here()?)?.run(client)
    }
}

impl Exec {
    pub fn run(self, client: &Client) -> Result<u8> {
        let sandbox: Sandbox = client.get(&client.sandbox_route(self.sandbox)?)?;
        // A sandbox of an earlier version, or a container, takes none.
        let description = person::with_their_rights(|| Ok(terminal::description()))?;
        let is_described =
            description.is_some_and(|file| session::furnish(&sandbox.socket, vec![file]).is_ok());
        let terminfo = is_described.then(|| ("TERMINFO".to_owned(), terminal::TERMINFO.to_owned()));
        let own = terminfo.into_iter().chain(self.env.iter().filter_map(Variable::resolve));
        let given = sandbox.environment.iter().cloned().chain(own);
        let command = Command::new(or_shell(self.command), terminal::variables(), given);
        Ok(command.run(&session::connect(&sandbox.socket)?)?.pass_on())
    }
}
