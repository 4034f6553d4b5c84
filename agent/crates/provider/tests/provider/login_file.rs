//! One single-use refresh token, shared between the agent and a tool on the host.

use std::sync::atomic::Ordering::SeqCst;

use keyfence_provider::*;
use serde_json::Value;

use crate::issuer::*;
use crate::rig::*;

fn file(world: &World) -> Value {
    serde_json::from_str(&world.file(LOGIN_FILE)).unwrap()
}

/// What the tool does when it runs on the host.
fn tool_refreshes(agent: &Agent) {
    let mut issuer = agent.issuer.lock();
    issuer.redeem(file(&agent.world)["claudeAiOauth"]["refreshToken"].as_str().unwrap()).unwrap();
    agent
        .world
        .write(LOGIN_FILE, login_file(issuer.generation, agent.world.now().as_second() + 3600));
}

/// A profile whose probe goes to a host that does not answer.
fn failing_probe() -> Profile {
    profile(&(builtin("claude-sso").to_yaml() + "verification: {type: inference_probe}"))
}

#[tokio::test(start_paused = true)]
async fn an_import_refreshes_once_and_writes_the_new_tokens_back_among_the_other_fields() {
    let (world, _) = world_with_issuer(28_800);
    let created =
        create("my-claude", builtin("claude-sso"), &from_login_file(), true, world.host())
            .await
            .unwrap();
    assert_eq!(world.file(LOGIN_FILE), login_file(1, START + 28_800).to_string());
    let sandbox = Sandbox::with(&[created.live]);
    assert_eq!(sandbox.credentials.source_files(), [("my-claude".into(), LOGIN_FILE.into())]);
    assert_eq!(
        created.report.steps,
        [
            Step::Imported { path: LOGIN_FILE.into(), scopes: vec!["user:inference".into()] },
            Step::Refreshed { host: "platform.claude.com".into(), expires_in: Some(28_800) },
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn the_tool_and_the_agent_take_turns_and_strand_neither() {
    let agent = Agent::create(3600, &from_login_file()).await;
    for _ in 0..3 {
        tool_refreshes(&agent);
        agent.refresher.rotate().await.unwrap();
    }
    assert_eq!(agent.token().await.unwrap(), "access-7");
    agent.assert_grant_intact();
}

#[tokio::test(start_paused = true)]
async fn a_token_that_the_tool_obtained_is_adopted_without_an_exchange() {
    let agent = Agent::create(3600, &from_login_file()).await;
    tool_refreshes(&agent);
    pass(16).await;
    assert_eq!((agent.token().await.unwrap(), agent.exchanges()), ("access-2".into(), 1));
    assert_eq!(agent.world.events.lock()[0].outcome, RefreshOutcome::Adopted);
}

#[tokio::test(start_paused = true)]
async fn a_file_left_behind_is_never_adopted_and_is_mended_after_a_restart() {
    let agent = Agent::create(3600, &from_login_file()).await;
    agent.world.files_read_only.store(true, SeqCst);
    for _ in 0..40 {
        agent.refresher.rotate().await.unwrap();
    }
    assert!(matches!(agent.world.events.lock()[0].outcome, RefreshOutcome::WriteBackFailed { .. }));
    let agent = agent.restart();
    agent.world.files_read_only.store(false, SeqCst);
    pass(1).await;
    tool_refreshes(&agent);
    agent.assert_grant_intact();
}

#[tokio::test(start_paused = true)]
async fn logging_in_again_with_the_tool_revives_a_revoked_provider() {
    let agent = Agent::create(3600, &from_login_file()).await;
    agent.issuer.lock().revoked = true;
    pass(4000).await;
    assert_eq!(agent.health(), Health::LoginRequired);
    agent.world.write(LOGIN_FILE, login_file(50, START + 9000));
    pass(16).await;
    assert_eq!(
        (agent.token().await.unwrap(), agent.health()),
        ("access-50".into(), Health::Healthy)
    );
}

#[tokio::test(start_paused = true)]
async fn a_malformed_file_stops_a_refresh_and_a_deleted_one_does_not() {
    let agent = Agent::create(3600, &from_login_file()).await;
    agent.world.write(LOGIN_FILE, "{\"claudeAiOauth\":");
    assert!(matches!(agent.refresher.rotate().await, Err(RefreshError::LoginFile(_))));
    assert_eq!((&*agent.world.file(LOGIN_FILE), agent.exchanges()), ("{\"claudeAiOauth\":", 1));
    agent.world.files.lock().clear();
    agent.refresher.rotate().await.unwrap();
    assert!(agent.world.files.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_unverified_import_uses_the_files_token_and_spends_nothing() {
    let (world, issuer) = world_with_issuer(3600);
    let created =
        create("p", builtin("claude-sso"), &from_login_file(), false, world.host()).await.unwrap();
    let agent = Agent::start(world, issuer, created.live);
    pass(1).await;
    assert_eq!((agent.token().await.unwrap(), agent.exchanges()), ("access-0".into(), 0));
}

#[tokio::test(start_paused = true)]
async fn a_failed_probe_stores_nothing_if_the_tool_has_the_new_token() {
    let (world, _) = world_with_issuer(3600);
    assert!(create("p", &failing_probe(), &from_login_file(), true, world.host()).await.is_err());
    assert!(world.stored.lock().is_none());
    assert_eq!(file(&world)["claudeAiOauth"]["refreshToken"], "refresh-1");
}

#[tokio::test(start_paused = true)]
async fn a_failure_after_the_first_exchange_keeps_a_token_that_nobody_else_has() {
    let (world, issuer) = world_with_issuer(3600);
    world.disk_full.store(true, SeqCst);
    let created =
        create("p", &failing_probe(), &inputs("refresh_token=refresh-0"), true, world.host())
            .await
            .unwrap();
    assert!(!created.report.provider.verified);
    assert!(format!("{:?}", created.report.steps).contains("it has the only valid refresh token"));

    world.disk_full.store(false, SeqCst);
    let agent = Agent::start(world, issuer, created.live);
    pass(1).await;
    let agent = agent.restart();
    agent.refresher.rotate().await.unwrap();
    agent.assert_grant_intact();
}
