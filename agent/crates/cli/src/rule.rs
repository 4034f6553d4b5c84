//! `keyfence rule`, and the summary of refusals at the end of a run.

use anyhow::Result;
use clap::{Args, Subcommand};
use keyfence_api::{Approval, Ended, PolicyChange, Prove, Suggestion};
use keyfence_policy::{Entries, Policy, document};

use super::{
    client::{Client, segment},
    limited::Limited,
    output::{Output, say, table},
    policy,
};

/// How many drafts a run's summary spells out.
const SUMMARISED: usize = 5;

#[derive(Subcommand)]
pub enum Command {
    /// List the rules that would allow what was refused
    Get {
        sandbox: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Add a drafted rule to the sandbox's policy
    #[command(
        after_help = "Example:\n  keyfence rule get dev\n  keyfence rule approve dev --chunk-id ID"
    )]
    Approve {
        #[command(flatten)]
        chunk: Chunk,
        /// What to do if it brings a risk [default: as the sandbox was created]
        #[arg(long, value_enum, value_name = "MODE")]
        prove: Option<Prove>,
        #[command(flatten)]
        limited: Limited,
    },
    /// Drop a drafted rule, and do not draft it again
    Reject(Chunk),
}

#[derive(Args)]
pub struct Chunk {
    sandbox: Option<String>,
    /// The draft's id, from `rule get`
    #[arg(long, value_name = "ID")]
    chunk_id: String,
}

pub fn route(sandbox_route: &str, id: &str) -> String {
    format!("{sandbox_route}/drafts/{}", segment(id))
}

impl Command {
    pub fn run(self, client: &Client) -> Result<()> {
        let route_of = |chunk: &Chunk| {
            anyhow::Ok(route(&client.sandbox_route(chunk.sandbox.clone())?, &chunk.chunk_id))
        };
        match self {
            Self::Get { sandbox, output } => {
                output.print(
                    &client
                        .get::<Vec<Suggestion>>(&(client.sandbox_route(sandbox)? + "/drafts"))?,
                    |all| list(all),
                )?;
            }
            Self::Approve { chunk, prove, limited } => {
                let approval = Approval { prove, for_seconds: limited.seconds };
                let change: PolicyChange = client.post(&route_of(&chunk)?, &approval)?;
                policy::report(&change);
                limited.confirm(change.until)?;
            }
            Self::Reject(chunk) => {
                client.delete::<()>(&route_of(&chunk)?)?;
                say!("Rejected draft {}", chunk.chunk_id);
            }
        }
        Ok(())
    }
}

fn list(suggestions: &[Suggestion]) -> String {
    let row = |Suggestion { draft, profile }: &Suggestion| {
        let instead = profile
            .as_ref()
            .map(|profile| format!("provider attach --provider {profile}"))
            .unwrap_or_default();
        [draft.id.clone(), draft.count.to_string(), draft.to_string(), instead]
    };
    table(["ID", "REFUSED", "RULE", "OR INSTEAD"], suggestions.iter().map(row))
}

/// What was refused, and how to allow it next time.
pub fn summarise(ended: &Ended) -> Option<String> {
    let Ended { name, refusals: refusals @ 1.., suggestions, .. } = ended else { return None };
    let plural = if *refusals == 1 { "" } else { "s" };
    let mut lines = vec![format!(
        "the policy refused {refusals} request{plural}; `keyfence logs {name} --denied` shows why"
    )];
    let (covered, own): (Vec<_>, Vec<_>) =
        suggestions.iter().take(SUMMARISED).partition(|suggestion| suggestion.profile.is_some());
    for Suggestion { draft, profile } in covered {
        lines.extend(
            profile.as_ref().map(|profile| format!("to allow {draft}: add --provider {profile}")),
        );
    }
    let merge = |entries: Entries, suggestion: &&Suggestion| {
        Some(suggestion.draft.update().apply(&entries, |_| Vec::new()).ok()?.entries)
    };
    if let Some(entries) =
        own.iter().try_fold(Entries::new(), merge).filter(|entries| !entries.is_empty())
    {
        lines.extend(own.iter().map(|suggestion| format!("refused: {}", suggestion.draft)));
        lines.push("to allow that, put this in a file, and name it in keyfence.yaml or with --policy FILE:".to_owned());
        lines.extend(
            document::write(&Policy::with_network(entries)).lines().map(|line| format!("  {line}")),
        );
    }
    if suggestions.len() > SUMMARISED {
        lines.push(format!(
            "and {} more; --learn FILE writes the whole policy",
            suggestions.len() - SUMMARISED
        ));
    }
    Some(lines.join("\n"))
}
