//! Judges all of a push before any of it goes to the remote.
//!
//! Only its commands and the commits at the start of its pack are held for that. The rest streams.

use bytes::Bytes;
use keyfence_policy::{Admission, Denial, GitOperation, Permit, Push, RefUpdate, Request};

use super::{
    commands::{Command, Commands, CommandsReader},
    history::{Descent, History},
    inquiry::Inquiry,
    report,
};
use crate::{gate::Gate, held::Held, refusal::Refusal};

/// For one push. Its further updates stay unproven.
const MOST_INQUIRIES: usize = 16;

/// HTTP or SSH, with a client at one end and a remote at the other.
pub trait Transport {
    /// The next piece of the client's push.
    fn receive(&mut self) -> impl Future<Output = Result<Option<Bytes>, Refusal>> + Send;

    /// Puts a push that is askable to the sandbox's owner. `updates` is what they are shown of it.
    fn appeal(
        &mut self,
        denial: Denial,
        request: &Request,
        updates: Vec<String>,
    ) -> impl Future<Output = Result<Permit, Refusal>> + Send;

    /// Asks the repository that is being pushed to. `permit` is for the push, were it a fast-forward.
    fn inquire(
        &mut self,
        permit: &Permit,
        request: &Request,
        inquiry: Inquiry,
    ) -> impl Future<Output = Result<bool, Refusal>> + Send;
}

pub struct Judged {
    pub permit: Permit,
    /// With the push that was found in it.
    pub request: Request,
    /// What was taken from the client, and goes before the rest.
    pub start: Bytes,
}

pub async fn judge(
    gate: &Gate,
    admission: &Admission,
    request: Request,
    transport: &mut impl Transport,
) -> Result<Judged, Refusal> {
    let mut start = Held::new(&gate.buffered)?;
    let commands = read_commands(&mut start, transport).await?;

    // What is refused at its best needs no proof, and the remote is not asked about it.
    let updates = commands.updates.iter().map(at_best).collect();
    let mut push = Push { updates, options: commands.options.clone() };
    let request = request.pushing(push.clone());
    let permit = decide(gate, admission, &commands, &request, transport).await?;

    let mut moves = Vec::from_iter(commands.updates.iter().zip(&mut push.updates));
    moves.retain(|(command, update)| {
        update.operation == GitOperation::Push && !command.old.is_null()
    });
    let Some(hash) = moves.first().map(|(command, _)| command.new.kind()) else {
        return Ok(Judged { permit, request, start: Bytes::from_owner(start) });
    };
    let mut history = History::new(hash, moves.iter().map(|(command, _)| command.new));
    let _counted = read_history(gate, &mut history, &mut start, commands.length, transport).await?;
    let mut inquiries = 0..MOST_INQUIRIES;
    for (command, update) in moves {
        let is_fast_forward = match history.descent(command.new, command.old) {
            Descent::Proven => true,
            Descent::Through(known) if known.is_empty() || inquiries.next().is_none() => false,
            Descent::Through(known) => {
                transport.inquire(&permit, &request, Inquiry::new(command.old, known)).await?
            }
        };
        if !is_fast_forward {
            update.operation = GitOperation::Force;
        }
    }
    let is_as_hoped = request.push() == Some(&push);
    let request = request.pushing(push);
    let permit = match is_as_hoped {
        true => permit,
        false => decide(gate, admission, &commands, &request, transport).await?,
    };
    Ok(Judged { permit, request, start: Bytes::from_owner(start) })
}

async fn decide(
    gate: &Gate,
    admission: &Admission,
    commands: &Commands,
    request: &Request,
    transport: &mut impl Transport,
) -> Result<Permit, Refusal> {
    let decided = match admission.decide(request, None) {
        Err(denial) if denial.is_askable() => {
            transport.appeal(denial, request, describe(commands, request)).await
        }
        decided => decided.map_err(Refusal::from),
    };
    decided.map_err(|refusal| match refusal {
        Refusal::Policy(denial) => match report::rejection(commands, &denial, &gate.name) {
            Some(report) => Refusal::Push { denial, report: report.into() },
            None => denial.into(),
        },
        other => other,
    })
}

fn describe(commands: &Commands, request: &Request) -> Vec<String> {
    let updates = request.push().into_iter().flat_map(|push| &push.updates).zip(&commands.updates);
    let updates =
        updates.map(|(update, Command { old, new, .. })| format!("{update} {old}..{new}"));
    updates.chain(commands.options.iter().map(|option| format!("push option {option}"))).collect()
}

fn at_best(Command { old, new, name }: &Command) -> RefUpdate {
    let operation = if new.is_null() {
        GitOperation::Delete
    } else if !old.is_null() && name.starts_with("refs/tags/") {
        // A tag is not meant to move, even forwards.
        GitOperation::Force
    } else {
        GitOperation::Push
    };
    RefUpdate { operation, name: name.clone() }
}

async fn read_commands(
    start: &mut Held,
    transport: &mut impl Transport,
) -> Result<Commands, Refusal> {
    let mut reader = CommandsReader::default();
    loop {
        if let Some(commands) = reader.read(start.as_ref()).map_err(Refusal::NotGit)? {
            return Ok(commands);
        }
        start.push(&transport.receive().await?.ok_or(Refusal::NotGit("the push broke off"))?)?;
    }
}

/// The pack is at `offset` in `start`. Returns what counts the history against the sandbox.
async fn read_history(
    gate: &Gate,
    history: &mut History,
    start: &mut Held,
    offset: usize,
    transport: &mut impl Transport,
) -> Result<Held, Refusal> {
    let mut counted = Held::new(&gate.buffered)?;
    loop {
        let before = history.size();
        let is_hungry = history.read(start.as_ref().get(offset..).unwrap_or_default());
        counted.charge(history.size() - before)?;
        match if is_hungry { transport.receive().await? } else { None } {
            Some(piece) => start.push(&piece)?,
            None => return Ok(counted),
        }
    }
}
