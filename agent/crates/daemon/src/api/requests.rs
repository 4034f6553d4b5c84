//! The routes for requests that wait for their sandbox's owner.

use std::time::Duration;

use axum::{
    Json,
    extract::{Path, State},
};
use keyfence_api::{RequestApproval, RequestApproved, WaitingRequest};
use tokio::time::timeout;

use super::{App, Body};
use crate::{caller::Caller, failure::Result};

/// A call goes on after its caller has left, and would take the next request with it.
const WAIT: Duration = Duration::from_secs(30);

pub async fn list(State(agent): App, caller: Caller) -> Json<Vec<WaitingRequest>> {
    Json(agent.waiting_requests(&caller))
}

pub async fn next(
    State(agent): App,
    caller: Caller,
    Path(name): Path<String>,
) -> Result<Json<Option<WaitingRequest>>> {
    let sandbox = agent.sandbox(&caller, &name)?;
    let case = timeout(WAIT, sandbox.gate()?.desk.next_to_announce()).await.ok();
    Ok(Json(case.map(|case| sandbox.describe_case(&case))))
}

pub async fn approve(
    State(agent): App,
    caller: Caller,
    Path(id): Path<String>,
    Body(approval): Body<RequestApproval>,
) -> Result<Json<RequestApproved>> {
    agent.approve_request(&caller, &id, approval.term).await.map(Json)
}

pub async fn deny(State(agent): App, caller: Caller, Path(id): Path<String>) -> Result<Json<()>> {
    agent.deny_request(&caller, &id).map(Json)
}
