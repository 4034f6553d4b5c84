//! Lists the requests that wait for a caller, and answers them.

use std::sync::Arc;

use jiff::Timestamp;
use keyfence_api::{RequestApproved, Term, WaitingRequest};
use keyfence_audit::{self as audit, Action};
use keyfence_policy::ask::{Lasting, Shown};
use keyfence_proxy::desk::{Answer, Case};
use tokio::time::Instant;

use super::Cause;
use crate::{
    agent::Agent,
    caller::Caller,
    failure::{Failure, Result},
    state::{loans, sandboxes::Sandbox},
};

impl Agent {
    pub fn waiting_requests(&self, caller: &Caller) -> Vec<WaitingRequest> {
        self.cases_of(caller).map(|(sandbox, case)| sandbox.describe_case(&case)).collect()
    }

    pub async fn approve_request(
        &self,
        caller: &Caller,
        id: &str,
        term: Term,
    ) -> Result<RequestApproved> {
        let (sandbox, case) = self.case(caller, id)?;
        let until = match term {
            Term::Once => return sandbox.answer(caller, &case, Answer::Approve).map(|()| None),
            Term::Seconds(seconds) => Some(loans::after(seconds)),
            Term::Always => None,
        };
        let lasting = case.question.lasting.as_ref().ok_or_else(|| {
            Failure::conflict("no rule can describe this request, so it can be approved only once")
        })?;
        let cause = Cause::new(caller, Action::Create, "rule", &format!("for request {id}"));
        let change = self.grant(&sandbox, lasting, cause, until).await?;
        sandbox.gate()?.desk.withdraw(id);
        Ok(Some(change))
    }

    pub fn deny_request(&self, caller: &Caller, id: &str) -> Result<()> {
        let (sandbox, case) = self.case(caller, id)?;
        sandbox.answer(caller, &case, Answer::Deny)
    }

    fn cases_of(&self, caller: &Caller) -> impl Iterator<Item = (Arc<Sandbox>, Case)> {
        self.sandboxes_of(caller).into_iter().flat_map(|sandbox| {
            let open = sandbox.gate().map(|gate| gate.desk.open()).unwrap_or_default();
            open.into_iter().map(move |case| (sandbox.clone(), case))
        })
    }

    fn case(&self, caller: &Caller, id: &str) -> Result<(Arc<Sandbox>, Case)> {
        self.cases_of(caller).find(|(_, case)| case.id == id).ok_or_else(|| unknown(id))
    }
}

impl Sandbox {
    pub fn describe_case(&self, case: &Case) -> WaitingRequest {
        let (left, lasting) = (case.until - Instant::now(), &case.question.lasting);
        WaitingRequest {
            id: case.id.clone(),
            sandbox: self.name.clone(),
            sandbox_id: self.id.to_string(),
            shown: case.question.shown.clone(),
            clients: case.clients,
            expires: Timestamp::now().checked_add(left).unwrap_or(Timestamp::MAX),
            lasting: lasting.as_ref().map(ToString::to_string),
            update: match lasting {
                Some(Lasting::Rule(draft)) => Some(draft.update()),
                _ => None,
            },
        }
    }

    fn answer(&self, caller: &Caller, case: &Case, answer: Answer) -> Result<()> {
        if !self.gate()?.desk.answer(&case.id, answer) {
            return Err(unknown(&case.id));
        }
        let (action, word) = match answer {
            Answer::Approve => (Action::Create, "approved once"),
            Answer::Deny => (Action::Delete, "denied"),
        };
        // The reason holds no query and no body.
        let Shown { reason, .. } = &case.question.shown;
        let (name, detail) = (case.id.clone(), Some(format!("{word}: {reason}")));
        self.log(audit::Change { by: caller.owner, action, kind: "approval", name, detail });
        Ok(())
    }
}

fn unknown(id: &str) -> Failure {
    Failure::not_found(format_args!(
        "no request '{id}' is waiting; `keyfence request list` shows those that are"
    ))
}
