//! The requests that wait, of which `top` shows one at a time.

use std::num::NonZeroU32;

use anyhow::Result;
use keyfence_api::{Term, WaitingRequest};

use crate::{client::Client, output::local_time, request};

pub const A_WHILE: Term = Term::Seconds(NonZeroU32::new(15 * 60).unwrap());

#[derive(Default)]
pub struct Requests {
    pub all: Vec<WaitingRequest>,
    chosen: Option<String>,
    /// The first row of it that is on the screen.
    pub row: usize,
}

impl Requests {
    /// One that goes away unanswered is not replaced under the user's finger: they choose the next.
    pub fn refresh(&mut self, client: &Client) -> Result<()> {
        self.all = request::list(client)?;
        if self.all.is_empty() || self.chosen.is_none() {
            self.choose(0);
        }
        Ok(())
    }

    /// With its place in the list.
    pub fn chosen(&self) -> Option<(usize, &WaitingRequest)> {
        self.all.iter().enumerate().find(|(_, request)| Some(&request.id) == self.chosen.as_ref())
    }

    pub fn choose_next(&mut self) {
        let next = self.chosen().map(|(place, _)| place + 1);
        self.choose(next.filter(|next| *next < self.all.len()).unwrap_or(0));
    }

    fn choose(&mut self, place: usize) {
        (self.chosen, self.row) = (self.all.get(place).map(|request| request.id.clone()), 0);
    }

    /// Approves the chosen one for `term`, or else denies it. Returns what to tell the user.
    pub fn answer(&mut self, client: &Client, term: Option<Term>) -> Result<String> {
        let Some(id) = self.chosen().map(|(_, request)| request.id.clone()) else {
            return Ok(String::new());
        };
        let outcome = match term.map(|term| request::approve(client, &id, term)).transpose()? {
            None => request::deny(client, &id).map(|()| format!("Denied {id}."))?,
            Some(None) => format!("Approved {id} once."),
            Some(Some(change)) => {
                let end = change.until.map_or("the sandbox ends".to_owned(), local_time);
                let risks = change.findings.iter().map(|risk| format!(" Risk: {}", risk.message));
                format!("Approved {id} until {end}.{}", String::from_iter(risks))
            }
        };
        self.chosen = None;
        Ok(outcome)
    }
}
