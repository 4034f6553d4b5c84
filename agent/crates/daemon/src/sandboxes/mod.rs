//! The running sandboxes, and what the agent knows of each.

mod advice;
mod changes;
mod compose;
mod life;
mod plan;
mod prover;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    path::PathBuf,
    sync::{Arc, Weak},
};

pub use compose::Cause;
use indexmap::IndexMap;
use jiff::Timestamp;
use keyfence_api::{Environment, Prove};
use keyfence_audit::Log;
use keyfence_capture::{Namespace, Tags, TagsId};
use keyfence_policy::{Entries, Links, Policy};
use keyfence_provider::profile::Installed;
use keyfence_proxy::Gate;
use keyfence_sandbox::User;
use keyfence_warden::SandboxId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use self::advice::Advice;
use super::{
    agent::Agent,
    caller::Caller,
    failure::{Failure, Result},
};

const ENDED_KEPT: usize = 64;

#[derive(Default)]
pub struct Sandboxes {
    running: IndexMap<SandboxId, Arc<Sandbox>>,
    /// The last few, whose creators may still ask how they went.
    ended: VecDeque<Arc<Sandbox>>,
    /// The tag maps in use: ours, and those of earlier agents.
    tags: HashMap<TagsId, Weak<Tags>>,
    proofs: prover::Proofs,
}

pub struct Sandbox {
    pub id: SandboxId,
    pub name: String,
    pub owner: u32,
    record: Mutex<Arc<Record>>,
    gate: Mutex<Option<Arc<Gate>>>,
    advice: Arc<Advice>,
    log: Mutex<Option<Log>>,
    /// Cancelled once it has ended and been cleaned up.
    gone: CancellationToken,
}

/// All that is stored of a sandbox. Its layers are kept apart, and composed for each snapshot.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    id: SandboxId,
    name: String,
    owner: u32,
    owner_home: PathBuf,
    user: User,
    created: Timestamp,
    command: Vec<String>,
    workdir: PathBuf,
    container_id: Option<String>,
    /// Without the placeholders, which follow the providers.
    environment: Environment,
    /// The host paths that it can see, and the paths in its own view that it can write.
    visible: Vec<PathBuf>,
    writable: Vec<PathBuf>,
    learn: bool,
    prove: Prove,

    revision: u64,
    /// The base layer: the parts of its policy that were fixed at creation.
    base: Policy,
    /// The provider layer, in the order of attaching.
    providers: Vec<String>,
    /// The user's layer.
    entries: Entries,
    /// Where each listed path led when its rule was applied.
    resolved: Links,
    pins: Pins,
    /// The folders of the user's own commands, and what was found there for each that a profile lists.
    #[serde(default)]
    commands: Vec<String>,
    #[serde(default)]
    installed: Installed,
}

/// For each pattern that can get a credential: the digest, by path, of what it matched that the sandbox
/// could change.
type Pins = BTreeMap<String, BTreeMap<String, String>>;

impl Sandboxes {
    fn retire(&mut self, sandbox: &Arc<Sandbox>) {
        self.running.shift_remove(&sandbox.id);
        self.ended.truncate(ENDED_KEPT - 1);
        self.ended.push_front(sandbox.clone());
    }
}

impl Sandbox {
    pub fn record(&self) -> Arc<Record> {
        self.record.lock().clone()
    }

    fn gate(&self) -> Result<Arc<Gate>> {
        self.gate
            .lock()
            .clone()
            .ok_or_else(|| Failure::not_found(format_args!("sandbox '{}' has ended", self.name)))
    }

    fn log(&self, event: impl Into<keyfence_audit::Event>) {
        if let Some(log) = &*self.log.lock() {
            log.record(event);
        }
    }
}

impl Record {
    fn writable_on_host(&self) -> impl Iterator<Item = &PathBuf> {
        self.writable.iter().filter(|path| self.visible.contains(path))
    }

    /// Only the paths that are symlinks.
    fn links(&self) -> Links {
        self.resolved
            .iter()
            .filter(|(path, target)| path != target)
            .map(|(path, target)| (path.clone(), target.clone()))
            .collect()
    }
}

impl Agent {
    /// The caller's own sandboxes or, for root as itself, everyone's.
    pub fn sandboxes_of(&self, caller: &Caller) -> Vec<Arc<Sandbox>> {
        let sandboxes = self.sandboxes.lock();
        sandboxes
            .running
            .values()
            .filter(|sandbox| caller.owner == 0 || sandbox.owner == caller.owner)
            .cloned()
            .collect()
    }

    /// Finds one of those by name or id.
    pub fn sandbox(&self, caller: &Caller, name: &str) -> Result<Arc<Sandbox>> {
        let mut found = self.sandboxes_of(caller);
        found.retain(|sandbox| sandbox.name == name || sandbox.id.as_str() == name);
        if found.iter().any(|sandbox| sandbox.owner == caller.owner) {
            found.retain(|sandbox| sandbox.owner == caller.owner);
        }
        match found.as_slice() {
            [only] => Ok(only.clone()),
            [] => Err(Failure::not_found(format_args!(
                "there is no sandbox '{name}'; `keyfence sandbox list` shows yours"
            ))),
            _ => Err(Failure::conflict(format_args!(
                "several users have a sandbox '{name}'; use its id"
            ))),
        }
    }

    pub fn sandboxes_using(&self, owner: u32, provider: &str) -> Vec<Arc<Sandbox>> {
        let uses = |sandbox: &&Arc<Sandbox>| {
            sandbox.owner == owner && sandbox.record().providers.iter().any(|name| name == provider)
        };
        self.sandboxes.lock().running.values().filter(uses).cloned().collect()
    }

    /// The host paths that the running sandboxes of this owner or user can write.
    pub fn writable_now(&self, user: u32) -> Vec<PathBuf> {
        let records = self.all_sandboxes().into_iter().map(|sandbox| sandbox.record());
        let theirs = records.filter(|record| [record.owner, record.user.uid].contains(&user));
        theirs.flat_map(|record| Vec::from_iter(record.writable_on_host().cloned())).collect()
    }

    pub fn is_sandbox_network(&self, namespace: Namespace) -> bool {
        self.sandboxes
            .lock()
            .running
            .values()
            .any(|sandbox| sandbox.gate().is_ok_and(|gate| gate.namespace() == namespace))
    }

    pub fn describe(&self, sandbox: &Sandbox) -> Result<keyfence_api::Sandbox> {
        let (record, snapshot) = (sandbox.record(), sandbox.gate()?.snapshot());
        // A placeholder wins over a variable of the same name, which might be the secret itself.
        let environment: IndexMap<_, _> =
            record.environment.iter().cloned().chain(snapshot.credentials.environment()).collect();
        Ok(keyfence_api::Sandbox {
            name: record.name.clone(),
            id: record.id.to_string(),
            owner: record.owner,
            user: record.user.clone(),
            created: record.created,
            command: record.command.clone(),
            workdir: record.workdir.clone(),
            container_id: record.container_id.clone(),
            providers: record.providers.clone(),
            routes: snapshot.credentials.routes().summaries(),
            revision: record.revision,
            writable: record.writable_on_host().cloned().collect(),
            visible: record.visible.clone(),
            socket: self.paths.run.join(record.id.socket()),
            environment: environment.into_iter().collect(),
        })
    }
}
