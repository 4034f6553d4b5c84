//! What `top` shows, and what its keys do.

use std::collections::VecDeque;

use anyhow::Result;
use jiff::Timestamp;
use keyfence_api::{Approval, PolicyChange, Sandbox, Suggestion, Term};
use keyfence_audit::readable;
use keyfence_provider::{ProviderSummary, RefreshStatus};

use super::requests::Requests;
use crate::{
    client::{Client, segment},
    provider, rule,
};

const EVENTS_KEPT: usize = 200;

pub struct Model {
    client: Client,
    pub sandboxes: Vec<Sandbox>,
    pub credentials: Vec<RefreshStatus>,
    pub drafts: Vec<Suggestion>,
    pub requests: Requests,
    /// The time in milliseconds and the text of each, oldest first.
    pub events: VecDeque<(i64, String)>,
    /// Chosen by id, so that a list that changes under the cursor cannot change the choice.
    pub sandbox: Option<String>,
    pub draft: Option<String>,
    pub message: String,
}

impl Model {
    pub fn new(client: Client) -> Self {
        let (sandboxes, credentials, drafts, events, sandbox, draft, message) = Default::default();
        let requests = Requests::default();
        Self { client, sandboxes, credentials, drafts, requests, events, sandbox, draft, message }
    }

    pub fn refresh(&mut self) {
        if let Err(error) = self.fetch() {
            self.message = format!("{error:#}");
        }
    }

    fn fetch(&mut self) -> Result<()> {
        self.sandboxes = self.client.get("/sandboxes")?;
        self.requests.refresh(&self.client)?;
        self.credentials.clear();
        for summary in self.client.get::<Vec<ProviderSummary>>("/providers")? {
            self.credentials.extend(
                self.client
                    .get::<Vec<RefreshStatus>>(&(provider::route(&summary.name) + "/refresh"))?,
            );
        }
        self.move_sandbox(0);
        let Some(route) = self.route() else { return Ok(()) };
        self.drafts = self.client.get(&format!("{route}/drafts"))?;
        self.move_draft(0);

        // The last millisecond is read again, since it may have had more to come.
        let since = self.events.back().map_or(0, |(time, _)| *time);
        self.events.retain(|(time, _)| *time < since);
        let events = &mut self.events;
        let since = segment(&Timestamp::from_millisecond(since)?.to_string());
        self.client.lines(&format!("{route}/logs?since={since}"), |line| {
            let time = serde_json::from_str::<serde_json::Value>(line)
                .ok()
                .and_then(|event| event.get("time")?.as_i64());
            events.push_back((time.unwrap_or_default(), readable(line)));
            events.drain(..events.len().saturating_sub(EVENTS_KEPT));
        })
    }

    fn route(&self) -> Option<String> {
        self.sandbox.as_ref().map(|id| format!("/sandboxes/{id}"))
    }

    pub fn move_sandbox(&mut self, by: isize) {
        let next = step(
            self.sandboxes.iter().map(|sandbox| &sandbox.id).collect(),
            self.sandbox.as_ref(),
            by,
        );
        if next != self.sandbox {
            (self.sandbox, self.draft, self.drafts, self.events) =
                (next, None, Vec::new(), VecDeque::new());
        }
    }

    pub fn move_draft(&mut self, by: isize) {
        self.draft = step(
            self.drafts.iter().map(|suggestion| &suggestion.draft.id).collect(),
            self.draft.as_ref(),
            by,
        );
    }

    pub fn answer(&mut self, term: Option<Term>) {
        let outcome = self.requests.answer(&self.client, term);
        self.message = outcome.unwrap_or_else(|error| format!("{error:#}"));
    }

    pub fn decide(&mut self, approve: bool) {
        let Some((sandbox, id)) = self.route().zip(self.draft.as_ref()) else { return };
        let route = rule::route(&sandbox, id);
        let outcome = if approve {
            self.client.post(&route, &Approval::default()).map(|change: PolicyChange| {
                let risks: String = change
                    .findings
                    .iter()
                    .map(|finding| format!(" Risk: {}", finding.message))
                    .collect();
                format!("Approved {id}: revision {} is in force.{risks}", change.revision)
            })
        } else {
            self.client.delete(&route).map(|()| format!("Rejected {id}."))
        };
        self.message = outcome.unwrap_or_else(|error| format!("{error:#}"));
    }
}

/// The id `by` places on from `current`, or the first if that is gone.
fn step(ids: Vec<&String>, current: Option<&String>, by: isize) -> Option<String> {
    let at = ids.iter().position(|id| Some(*id) == current);
    let next = at.map_or(0, |at| {
        (at.cast_signed() + by).rem_euclid(ids.len().cast_signed()).cast_unsigned()
    });
    ids.get(next).map(|id| id.to_string())
}
