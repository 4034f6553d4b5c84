//! The routes for what is remembered of a user's folders.

use std::{collections::BTreeSet, path::PathBuf};

use axum::{
    Json,
    extract::{Query, State},
};
use keyfence_api::{Folder, Trusted};
use keyfence_audit::Action;

use super::{App, Body};
use crate::{caller::Caller, failure::Result};

type Paths = Json<BTreeSet<PathBuf>>;

pub async fn written(State(agent): App, caller: Caller) -> Result<Paths> {
    Ok(Json(agent.store.written(caller.owner)?))
}

/// What a running sandbox can write is remembered again at once.
pub async fn forget(
    State(agent): App,
    caller: Caller,
    Query(folder): Query<Folder>,
) -> Result<Paths> {
    let _turn = agent.turn_of(caller.owner).await;
    let mut forgotten = agent.store.forget_written(caller.owner, &folder.path)?;
    let running = agent.writable_now(caller.owner);
    agent.store.note_written(caller.owner, &running)?;
    forgotten.retain(|path| !running.contains(path));
    agent.note(&caller, Action::Delete, "written", &folder.path.display().to_string());
    Ok(Json(forgotten))
}

pub async fn trusted(
    State(agent): App,
    caller: Caller,
    Query(project): Query<Folder>,
) -> Result<Json<Option<Trusted>>> {
    Ok(Json(agent.store.trusted(caller.owner, &project.path)?))
}

pub async fn trust(
    State(agent): App,
    caller: Caller,
    Query(project): Query<Folder>,
    Body(trusted): Body<Trusted>,
) -> Result<Json<()>> {
    agent.store.set_trusted(caller.owner, &project.path, Some(&trusted))?;
    agent.note(&caller, Action::Create, "trust", &project.path.display().to_string());
    Ok(Json(()))
}

pub async fn distrust(
    State(agent): App,
    caller: Caller,
    Query(project): Query<Folder>,
) -> Result<Json<()>> {
    agent.store.set_trusted(caller.owner, &project.path, None)?;
    agent.note(&caller, Action::Delete, "trust", &project.path.display().to_string());
    Ok(Json(()))
}

pub async fn remotes(
    State(agent): App,
    caller: Caller,
    Query(repository): Query<Folder>,
) -> Result<Json<Vec<String>>> {
    Ok(Json(agent.store.remotes(caller.owner, &repository.path)?))
}

pub async fn set_remotes(
    State(agent): App,
    caller: Caller,
    Query(repository): Query<Folder>,
    Body(remotes): Body<Vec<String>>,
) -> Result<Json<()>> {
    if agent.store.remotes(caller.owner, &repository.path)? != remotes {
        agent.store.set_remotes(caller.owner, &repository.path, &remotes)?;
        agent.note(&caller, Action::Update, "remotes", &repository.path.display().to_string());
    }
    Ok(Json(()))
}
