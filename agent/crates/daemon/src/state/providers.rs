//! Each user's providers, and the logins that are under way for them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

use keyfence_provider::{BrowserLogin, DeviceLogin, LiveProvider, Refresher, Secret};

pub type Key = (u32, String);

#[derive(Default)]
pub struct Providers {
    pub held: BTreeMap<Key, Arc<Held>>,
    /// The type of each provider that is being created or updated. That can wait on the network, so
    /// it does not take its owner's turn.
    pub busy: BTreeMap<Key, String>,
    pub logins: Logins,
}

pub struct Held {
    pub owner: u32,
    pub live: Arc<LiveProvider>,
    pub refresher: Refresher,
}

impl Providers {
    pub fn all(&self) -> impl Iterator<Item = &Arc<Held>> {
        self.held.values()
    }

    pub fn of(&self, owner: u32) -> impl Iterator<Item = &Arc<Held>> {
        self.all().filter(move |held| held.owner == owner)
    }

    /// The owner and type of each.
    pub fn busy(&self) -> impl Iterator<Item = (u32, &str)> {
        self.busy.iter().map(|((owner, _), kind)| (*owner, kind.as_str()))
    }
}

/// By owner and id, with the time at which each was last touched.
#[derive(Default)]
pub struct Logins(pub HashMap<(u32, String), (Instant, Stage)>);

pub enum Stage {
    Browser(Arc<BrowserLogin>),
    Device(Box<DeviceLogin>),
    /// The key and value for a provider's inputs.
    Done(String, Secret),
}
