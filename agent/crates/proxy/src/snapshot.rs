//! Everything that decides one sandbox's traffic at one moment.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering},
};

use keyfence_policy::{BinaryPattern, Engine};
use keyfence_provider::Credentials;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

/// Immutable. A change makes a new one, and whatever was cached dies with the old.
pub struct Snapshot {
    pub engine: Engine,
    pub credentials: Credentials,
    /// The binaries that can get a credential.
    pub(crate) holders: Vec<BinaryPattern>,
    /// For those that the sandbox can change: the digest that each had when it was attached.
    pub(crate) pins: BTreeMap<String, String>,
    superseded: AtomicBool,
    bell: CancellationToken,
}

impl Snapshot {
    pub fn new(engine: Engine, credentials: Credentials, pins: BTreeMap<String, String>) -> Self {
        let holders = credentials.binaries();
        Self {
            engine,
            credentials,
            holders,
            pins,
            superseded: false.into(),
            bell: CancellationToken::new(),
        }
    }

    pub(crate) fn supersede(&self) {
        self.superseded.store(true, Ordering::Release);
        self.bell.cancel();
    }

    pub(crate) fn is_superseded(&self) -> bool {
        self.superseded.load(Ordering::Acquire)
    }

    pub(crate) fn superseded(&self) -> WaitForCancellationFutureOwned {
        self.bell.clone().cancelled_owned()
    }
}
