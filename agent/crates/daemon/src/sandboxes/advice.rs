//! What a sandbox's traffic says about the policy that it needs: draft rules, or a learned policy.

use std::{
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use keyfence_api::{Ended, Suggestion};
use keyfence_policy::{
    Admission, Binary, Denial, Endpoint, Engine, Layers, Permit, Policy, Update, drafts::Drafts,
    learn::Learner,
};
use keyfence_provider::Profile;
use keyfence_proxy::Watcher;
use parking_lot::Mutex;

use super::Sandbox;
use crate::{
    agent::Agent,
    failure::{Failure, Result},
};

pub struct Advice {
    drafts: Mutex<Drafts>,
    refusals: AtomicU64,
    learner: Option<Mutex<Learner>>,
    /// Whether an earlier agent saw the start of the run.
    adopted: bool,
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

impl Agent {
    pub fn suggestions(&self, sandbox: &Sandbox) -> Vec<Suggestion> {
        let (drafts, record) = (sandbox.advice.drafts.lock().pending().to_vec(), sandbox.record());
        if drafts.is_empty() {
            return Vec::new();
        }
        let profiles = self.profiles.lock();
        let profiles = profiles.all(sandbox.owner);
        let suggest = |draft: keyfence_policy::drafts::Draft| {
            let destination = &draft.destination;
            let has_host = |profile: &&&Profile| {
                profile
                    .endpoints
                    .iter()
                    .any(|endpoint| endpoint.covers(&destination.host, destination.port))
            };
            let covers = |profile: &&&Profile| {
                engine_of(profile, &record.owner_home)
                    .is_some_and(|engine| draft.is_allowed_by(&engine))
            };
            let profile =
                profiles.iter().filter(has_host).find(covers).map(|profile| profile.id.clone());
            Suggestion { draft, profile }
        };
        drafts.into_iter().map(suggest).collect()
    }

    pub(super) fn last_words(&self, sandbox: &Sandbox) -> Result<Ended> {
        let (advice, record) = (&sandbox.advice, sandbox.record());
        let mut ended = Ended {
            name: sandbox.name.clone(),
            refusals: advice.refusals.load(Relaxed),
            suggestions: self.suggestions(sandbox),
            learned: None,
            notices: Vec::new(),
        };
        if let Some(learner) = advice.learner.as_ref().map(Mutex::lock) {
            ended.learned = Some(
                learner
                    .policy(&Policy { network: record.entries.clone(), ..record.base.clone() })?,
            );
            let missed = learner.missed();
            ended.notices.extend((missed > 0).then(|| {
                format!(
                    "the learned policy leaves out {missed} requests that no rule could describe"
                )
            }));
            ended.notices.extend(advice.adopted.then(|| {
                "the agent restarted, and the learned policy lacks what came before".to_owned()
            }));
        }
        Ok(ended)
    }
}

fn engine_of(profile: &Profile, home: &Path) -> Option<Engine> {
    let layers = Layers {
        providers: [(profile.id.clone(), profile.entry(home))].into(),
        ..Layers::default()
    };
    Engine::compile(&layers, &Default::default(), &Default::default()).ok()
}
