//! Requests that wait for their sandbox's owner.

use std::num::NonZeroU32;

use jiff::Timestamp;
use keyfence_policy::{Update, ask::Shown};
use serde::{Deserialize, Serialize};

use crate::PolicyChange;

#[derive(Clone, Serialize, Deserialize)]
pub struct WaitingRequest {
    pub id: String,
    pub sandbox: String,
    pub sandbox_id: String,
    #[serde(flatten)]
    pub shown: Shown,
    /// How many clients wait. With none, the answer is kept for a retry.
    pub clients: usize,
    pub expires: Timestamp,
    /// What approving it for longer than once would allow, in words.
    pub lasting: Option<String>,
    /// The same as a change of policy, unless it is an ask rule that holds the request.
    pub update: Option<Update>,
}

/// How long an approval lasts.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Term {
    Once,
    Seconds(NonZeroU32),
    /// Until the sandbox ends.
    Always,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequestApproval {
    pub term: Term,
}

/// `None` for an approval that changed no policy.
pub type RequestApproved = Option<PolicyChange>;
