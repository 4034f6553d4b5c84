//! The routes by which a sandbox's keeper takes questions about its user's keys, and answers them.

use std::time::Duration;

use axum::{
    Json,
    extract::{Path, State},
};
use keyfence_api::Asked;
use keyfence_provider::profile::keeper::Answer;
use tokio::time::timeout;

use super::{App, Body};
use crate::{caller::Caller, failure::Result};

/// A call goes on after its caller has left, and would take the next question with it.
const WAIT: Duration = Duration::from_secs(30);

pub async fn next(
    State(agent): App,
    caller: Caller,
    Path(name): Path<String>,
) -> Result<Json<Option<Asked>>> {
    let gate = agent.sandbox(&caller, &name)?.gate()?;
    let next = timeout(WAIT, gate.next_question()).await.ok().flatten();
    Ok(Json(next.map(|(number, question)| Asked { number, question })))
}

pub async fn answer(
    State(agent): App,
    caller: Caller,
    Path((name, number)): Path<(String, u64)>,
    Body(answer): Body<Answer>,
) -> Result<Json<()>> {
    agent.sandbox(&caller, &name)?.gate()?.answer(number, answer);
    Ok(Json(()))
}
