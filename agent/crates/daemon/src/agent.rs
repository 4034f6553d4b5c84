//! The agent's state, and the locks under which it changes.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use keyfence_api::Paths;
use keyfence_audit::{Action, Audit, Change, Lifecycle};
use keyfence_policy::{Entries, Guardrails};
use keyfence_proxy::{Authority, Proxy};
use keyfence_warden::Request;
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{
    caller::Caller,
    nss,
    profiles::Profiles,
    providers::Providers,
    sandboxes::Sandboxes,
    store::{Durability, Store},
    warden::Warden,
    worker::{DATA, Start},
};
use crate::config::Config;

const AUTHORITY: &str = "authority";
pub const GLOBAL_POLICY: &str = "global policy";
/// How long a refresh that is under way may delay our stopping.
const STOP_TIME: Duration = Duration::from_secs(20);

pub struct Agent {
    pub paths: Paths,
    pub config: Config,
    pub guardrails: Guardrails,
    /// The callers' group.
    pub group: Option<u32>,
    pub root_pid: u32,
    /// The certificate of our CA.
    pub ca: String,
    pub store: Arc<Store>,
    pub audit: Arc<Audit>,
    pub warden: Warden,
    pub proxy: Arc<Proxy>,
    pub profiles: Mutex<Profiles>,
    pub providers: Mutex<Providers>,
    pub sandboxes: Mutex<Sandboxes>,
    pub global: Mutex<Option<Entries>>,
    everything: RwLock<()>,
    owners: Mutex<HashMap<u32, Arc<tokio::sync::Mutex<()>>>>,
}

/// The right to make changes. One user's turn never holds up another's.
pub enum Turn<'a> {
    Owner { _shared: RwLockReadGuard<'a, ()>, _own: OwnedMutexGuard<()> },
    Everyone { _sole: RwLockWriteGuard<'a, ()> },
}

impl Agent {
    pub async fn start(start: Start) -> Result<Arc<Self>> {
        let Start { paths, config, guardrails, outbound, group, warden, root_pid, .. } = start;
        let unreadable = || format!("cannot open the agent's store in {}", paths.data().display());
        let store = Store::open(DATA.as_ref()).with_context(unreadable)?;
        let authority = authority(&store).with_context(unreadable)?;
        let global =
            store.setting(GLOBAL_POLICY)?.map(|json| serde_json::from_slice(&json)).transpose()?;
        let audit = Audit::open(&std::path::Path::new(DATA).join("audit"), config.audit)
            .context("cannot open the audit log")?;
        let agent = Arc::new(Self {
            ca: authority.certificate_pem()?,
            proxy: Proxy::start(authority, outbound, config.limits)?,
            profiles: Mutex::new(Profiles::load(&store).with_context(unreadable)?),
            providers: Mutex::default(),
            sandboxes: Mutex::default(),
            global: Mutex::new(global),
            store: Arc::new(store),
            audit: Arc::new(audit),
            warden: Warden::new(warden),
            root_pid: root_pid.as_raw().cast_unsigned(),
            everything: RwLock::default(),
            owners: Mutex::default(),
            paths,
            config,
            guardrails,
            group,
        });
        let nss = nss::database(&agent.ca).context("cannot make the trust store for NSS")?;
        agent.warden.tell(Request::Trust { ca: agent.ca.clone(), nss }).await?;
        agent.audit.agent().record(Lifecycle::Started);
        agent.load_providers()?;
        agent.adopt_sandboxes().await?;
        Ok(agent)
    }

    /// Sandboxes live on, without a network, for the next agent to adopt.
    pub async fn stop(&self) {
        let _ = tokio::time::timeout(STOP_TIME, self.stop_refreshing()).await;
        self.audit.agent().record(Lifecycle::Stopped { exit_code: None });
        self.audit.flush().await;
    }

    pub async fn turn_of(&self, owner: u32) -> Turn<'_> {
        let own = self.owners.lock().entry(owner).or_default().clone();
        let _own = own.lock_owned().await;
        Turn::Owner { _shared: self.everything.read().await, _own }
    }

    pub async fn turn_of_everyone(&self) -> Turn<'_> {
        Turn::Everyone { _sole: self.everything.write().await }
    }

    pub fn note(&self, caller: &Caller, action: Action, kind: &'static str, name: &str) {
        self.audit.agent().record(Change {
            by: caller.owner,
            action,
            kind,
            name: name.to_owned(),
            detail: None,
        });
    }
}

fn authority(store: &Store) -> Result<Authority> {
    let pem = match store.setting(AUTHORITY)? {
        Some(pem) => pem,
        None => {
            let pem = Authority::generate()?;
            store.write(Durability::Disk, |writer| writer.setting(AUTHORITY, Some(&pem)))?;
            pem
        }
    };
    Ok(Authority::from_pem(&pem)?)
}
