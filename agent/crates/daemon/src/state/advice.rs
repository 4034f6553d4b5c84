//! What a sandbox's traffic says about the policy that it needs: draft rules, or a learned policy.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keyfence_policy::{
    Admission, Binary, Denial, Endpoint, Engine, Permit, Update, drafts::Drafts, learn::Learner,
};
use keyfence_proxy::Watcher;
use parking_lot::Mutex;

use crate::failure::{Failure, Result};

pub struct Advice {
    pub drafts: Mutex<Drafts>,
    pub refusals: AtomicU64,
    pub learner: Option<Mutex<Learner>>,
    /// Whether an earlier agent saw the start of the run.
    pub adopted: bool,
}

impl Watcher for Advice {
    fn denied(&self, denial: &Denial) {
        self.refusals.fetch_add(1, Relaxed);
        self.drafts.lock().record(denial);
    }

    fn permitted(&self, permit: &Permit) {
        self.learner.iter().for_each(|learner| learner.lock().observe(permit));
    }

    fn spliced(&self, admission: &Admission) {
        self.learner.iter().for_each(|learner| learner.lock().observe_tunnel(admission));
    }
}

impl Advice {
    pub fn new(learn: bool, adopted: bool) -> Self {
        Self {
            drafts: Mutex::default(),
            refusals: 0.into(),
            learner: learn.then(Mutex::default),
            adopted,
        }
    }

    pub fn prune(&self, engine: &Engine) {
        self.drafts.lock().prune(engine);
    }

    pub fn binaries_refused_at(&self, endpoint: &Endpoint) -> Vec<Binary> {
        self.drafts.lock().binaries_refused_at(endpoint)
    }

    pub fn update_for(&self, id: &str) -> Result<Update> {
        self.drafts.lock().get(id).map(|draft| draft.update()).ok_or_else(|| unknown(id))
    }

    pub fn remove(&self, id: &str) {
        self.drafts.lock().remove(id);
    }

    pub fn reject(&self, id: &str) -> Result<()> {
        self.drafts.lock().reject(id).map(drop).ok_or_else(|| unknown(id))
    }
}

fn unknown(id: &str) -> Failure {
    Failure::not_found(format_args!("there is no draft '{id}'; `keyfence rule get` lists them"))
}
