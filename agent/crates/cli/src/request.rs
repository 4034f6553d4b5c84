//! `keyfence request`.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use keyfence_api::{RequestApproval, RequestApproved, Term, WaitingRequest};

use crate::{
    client::{Client, segment},
    limited::Limited,
    output::{Output, say},
    policy,
    project::save::Saving,
    render,
};

#[derive(Subcommand)]
pub enum Command {
    /// Show each request that waits, in full
    List {
        /// Only this sandbox's
        sandbox: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Let a request through
    #[command(
        after_help = "Example:\n  keyfence request list\n  keyfence request approve ID --for 15m"
    )]
    Approve(Approve),
    /// Refuse a request
    Deny { id: String },
}

#[derive(Args)]
pub struct Approve {
    id: String,
    /// Only this request [default]
    #[arg(long, conflicts_with_all = ["for", "always"])]
    once: bool,
    #[command(flatten)]
    limited: Limited,
    /// Requests like it too, until the sandbox ends
    #[arg(long, conflicts_with = "for")]
    always: bool,
    /// With --always, also write the rule into the policy of the project that you are in
    #[arg(long, requires = "always", conflicts_with_all = ["for", "once"])]
    save: bool,
}

pub fn list(client: &Client) -> Result<Vec<WaitingRequest>> {
    client.get("/requests")
}

pub fn approve(client: &Client, id: &str, term: Term) -> Result<RequestApproved> {
    client.post(&route(id), &RequestApproval { term })
}

pub fn deny(client: &Client, id: &str) -> Result<()> {
    client.delete(&route(id))
}

fn route(id: &str) -> String {
    format!("/requests/{}", segment(id))
}

impl Command {
    pub fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { sandbox, output } => {
                let mut all = list(client)?;
                if let Some(name) = sandbox {
                    let route = client.sandbox_route(Some(name))?;
                    let id = client.get::<keyfence_api::Sandbox>(&route)?.id;
                    all.retain(|request| request.sandbox_id == id);
                }
                output.print(&all, |all| match all.as_slice() {
                    [] => "No request is waiting.".to_owned(),
                    all => all.iter().map(|one| render::waiting(one).join("\n") + "\n\n").collect(),
                })
            }
            Self::Approve(approve) => approve.run(client),
            Self::Deny { id } => deny(client, &id).map(|()| say!("Denied {id}.")),
        }
    }
}

impl Approve {
    fn run(self, client: &Client) -> Result<()> {
        let id = &self.id;
        // Worked out first, so that a rule which cannot be saved is not granted either.
        let saving = self.save.then(|| {
            let request = list(client)?.into_iter().find(|request| request.id == *id);
            Saving::prepare(
                client,
                &request.with_context(|| format!("no request '{id}' is waiting"))?,
            )
        });
        let saving = saving.transpose()?;
        let term = match self.limited.seconds {
            Some(seconds) => Term::Seconds(seconds),
            None if self.always => Term::Always,
            None => Term::Once,
        };
        let Some(change) = approve(client, id, term)? else {
            say!("Approved {id} once.");
            return Ok(());
        };
        policy::report(&change);
        self.limited.confirm(change.until)?;
        saving.map_or(Ok(()), |saving| saving.finish(client))
    }
}
