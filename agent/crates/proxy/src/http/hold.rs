//! Holds a request until the sandbox's owner answers, the policy changes, or time is up.
//!
//! Nothing here resolves, dials or fetches a credential.

use std::sync::Arc;

use http::Version;
use keyfence_policy::{Denial, Permit, Unapproved};
use tokio::time::{Instant, sleep, timeout_at};

use super::{departure::NOTICE_TIME, plea::Plea};
use crate::{
    desk::{Answer, Ticket},
    flow::Standing,
    refusal::Refusal,
};

/// Returns the permit, and the standing under which it was given.
pub async fn hold(plea: &Plea<'_>) -> Result<(Permit, Arc<Standing>), Refusal> {
    let (flow, body) = (&plea.session.flow, plea.body.as_deref());
    let deadline = Instant::now() + flow.gate.proxy.limits.ask_time();
    let mut ticket: Option<Ticket> = None;
    loop {
        let standing = flow.standing().await;
        let denial = match decide(plea, &standing) {
            Err(denial) if denial.is_askable() => denial,
            decided => {
                ticket.into_iter().for_each(Ticket::cancel);
                return Ok((decided?, standing));
            }
        };
        // Nobody is asked about what their approval would not let through.
        let admission = flow.admit_approved(&standing.snapshot)?;
        if plea.request.push().is_none() && admission.reads_push(plea.request) {
            return Err(denial.into());
        }
        let permit = admission.decide(plea.request, body)?;
        flow.destination.ip().map_or(Ok(()), |address| permit.check_address(address))?;

        let question = plea.question(&standing, &denial, &admission, &permit);
        // The new place is taken first, so that a question which still stands keeps its id.
        let joined = flow.gate.desk.join(question, deadline)?;
        ticket.take().into_iter().for_each(Ticket::cancel);
        let joined = ticket.insert(joined);
        let has_news = timeout_at(deadline, news(joined, &standing)).await.is_ok();
        // A client that has just left must not use up the answer that its retry needs.
        if has_news && plea.head.version < Version::HTTP_2 {
            sleep(NOTICE_TIME).await;
        }
        match standing.is_current().then(|| joined.claim()).flatten() {
            Some(Answer::Approve) => return Ok((permit, standing)),
            Some(Answer::Deny) => return Err(denial.unapproved(Unapproved::Denied).into()),
            None if Instant::now() < deadline => {}
            None => return Err(denial.unapproved(Unapproved::TimedOut).into()),
        }
    }
}

fn decide(plea: &Plea<'_>, standing: &Standing) -> Result<Permit, Denial> {
    let explain = |denial| standing.snapshot.engine.explain(denial, plea.request);
    standing.admission.as_ref().map_err(explain)?.decide(plea.request, plea.body.as_deref())
}

async fn news(ticket: &Ticket<'_>, standing: &Standing) {
    tokio::select! {
        () = ticket.closing() => {}
        () = standing.snapshot.succession() => {}
    }
}
