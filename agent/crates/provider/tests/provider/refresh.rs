//! The refresh loop, on paused time.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use keyfence_provider::*;

use crate::issuer::*;
use crate::rig::*;

/// The seconds from now at which the next `count` exchanges are attempted.
async fn attempts(agent: &Agent, count: usize) -> Vec<u64> {
    let (mut times, before) = (Vec::new(), agent.exchanges());
    tokio::time::sleep(Duration::from_millis(500)).await;
    for second in 0..40_000 {
        if agent.exchanges() > before + times.len() {
            times.push(second);
        }
        if times.len() == count {
            break;
        }
        pass(1).await;
    }
    times
}

#[tokio::test(start_paused = true)]
async fn refreshes_come_at_the_earlier_bound_and_never_under_the_floor() {
    for (lifetime, interval) in [(28_800, 7200), (3600, 3000), (300, 150), (10, 30)] {
        let agent = Agent::new(lifetime).await;
        assert_eq!(attempts(&agent, 2).await, [interval, 2 * interval]);
        assert_eq!(agent.token().await.unwrap(), "access-3");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_max_lifetime_moves_the_next_rotation_and_outlives_a_restart() {
    let agent = Agent::new(28_800).await;
    let changes = agent.refresher.set_max_lifetime(3600).await.unwrap();
    assert_eq!(changes[0].previous_max_lifetime, 7200);
    assert_eq!(changes[0].status.next_refresh.unwrap().as_second(), START + 3600);
    agent.refresher.set_max_lifetime(0).await.unwrap();
    assert_eq!(attempts(&agent.restart(), 1).await, [28_200]);
}

#[tokio::test(start_paused = true)]
async fn failures_back_off_degrade_expire_and_recover() {
    let agent = Agent::new(3600).await;
    agent.issuer.lock().down = true;
    assert_eq!(attempts(&agent, 5).await, [3000, 3005, 3020, 3050, 3110]);
    assert_eq!(agent.health(), Health::Retrying);
    pass(120).await;
    assert_eq!((agent.health(), agent.exchanges()), (Health::Degraded, 7));
    assert_eq!(agent.token().await.unwrap(), "access-1");

    pass(370).await;
    let refused = agent.token().await.unwrap_err();
    assert_eq!(
        refused.message,
        "credential refresh failed for provider 'my-claude' -- token expired"
    );
    assert_eq!((refused.status, agent.health(), agent.exchanges()), (502, Health::Expired, 10));

    agent.issuer.lock().down = false;
    pass(110).await;
    assert_eq!(
        (agent.token().await.unwrap(), agent.health()),
        ("access-2".into(), Health::Healthy)
    );
    let events = agent.world.events.lock();
    assert!(matches!(
        events[5].outcome,
        RefreshOutcome::Failed { failures: 6, degraded: true, .. }
    ));
    assert_eq!(events.last().unwrap().outcome, RefreshOutcome::Rotated);
}

#[tokio::test(start_paused = true)]
async fn after_sleep_the_loop_notices_the_wall_clock_by_itself() {
    let agent = Agent::new(3600).await;
    pass(1).await;
    agent.world.slept.store(86_400, SeqCst);
    pass(15).await;
    assert_eq!(agent.exchanges(), 2);
}

#[tokio::test(start_paused = true)]
async fn requests_that_meet_an_expired_token_wait_for_one_refresh() {
    let agent = Agent::new(3600).await;
    pass(1).await;
    *agent.world.latency.lock() = Duration::from_secs(2);
    agent.world.slept.store(86_400, SeqCst);
    let tokens = join_all((0..3).map(|_| agent.token())).await;
    assert!(tokens.iter().all(|token| token.as_deref() == Ok("access-2")), "{tokens:?}");
    assert_eq!(agent.exchanges(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_hundred_requests_and_five_rotations_share_one_exchange() {
    let agent = Agent::new(3600).await;
    *agent.world.latency.lock() = Duration::from_secs(2);
    agent.world.slept.store(86_400, SeqCst);
    let requests = join_all((0..100).map(|_| agent.token()));
    let (tokens, rotations) =
        tokio::join!(requests, join_all((0..5).map(|_| agent.refresher.rotate())));
    assert!(tokens.iter().all(Result::is_ok) && rotations.iter().all(Result::is_ok));
    assert_eq!(agent.exchanges(), 2);
    agent.assert_grant_intact();
}

#[tokio::test(start_paused = true)]
async fn two_hundred_rotations_under_load_fail_no_request() {
    let agent = Agent::new(3600).await;
    *agent.world.latency.lock() = Duration::from_millis(50);
    let rotations = async {
        for _ in 0..200 {
            agent.refresher.rotate().await.unwrap();
        }
    };
    let load = async {
        while agent.token().await.unwrap() != "access-201" {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::join!(rotations, load);
    agent.assert_grant_intact();
}

#[tokio::test(start_paused = true)]
async fn neither_a_dropped_call_nor_a_stop_interrupts_an_exchange() {
    let agent = Agent::new(3600).await;
    *agent.world.latency.lock() = Duration::from_secs(5);
    assert!(tokio::time::timeout(Duration::from_secs(1), agent.refresher.rotate()).await.is_err());
    agent.refresher.stop().await;
    assert!(matches!(agent.refresher.rotate().await, Err(RefreshError::Stopped)));

    let agent = agent.restart();
    assert_eq!(agent.token().await.unwrap(), "access-2");
    agent.refresher.rotate().await.unwrap();
    agent.assert_grant_intact();
}

#[tokio::test(start_paused = true)]
async fn a_token_is_not_used_until_its_refresh_token_is_on_disk_and_is_not_lost_meanwhile() {
    let agent = Agent::new(3600).await;
    agent.world.disk_full.store(true, SeqCst);
    assert!(matches!(agent.refresher.rotate().await, Err(RefreshError::Save(_))));
    pass(60).await;
    assert_eq!(agent.token().await.unwrap(), "access-1");
    agent.world.disk_full.store(false, SeqCst);
    pass(60).await;
    assert_eq!((agent.token().await.unwrap(), agent.exchanges()), ("access-2".into(), 2));
}

#[tokio::test(start_paused = true)]
async fn a_revoked_grant_is_not_retried_until_there_is_a_new_login() {
    let agent = Agent::new(3600).await;
    agent.issuer.lock().revoked = true;
    pass(3001).await;
    let agent = agent.restart();
    pass(10_000).await;
    let error = agent.refresher.rotate().await.unwrap_err();
    assert!(error.to_string().contains("log in again"));
    assert_eq!((agent.health(), agent.exchanges()), (Health::LoginRequired, 2));
    let said =
        format!("{error:?} {:?} {:?}", agent.world.events.lock(), agent.live.refresh_status());
    assert!(!said.contains("refresh-1"));

    agent.issuer.lock().revoked = false;
    agent.live.update(&inputs("refresh_token=refresh-1")).await.unwrap();
    assert_eq!(agent.token().await.unwrap(), "access-2");
}

#[tokio::test(start_paused = true)]
async fn a_malformed_reply_is_named_quoted_nowhere_and_changes_nothing() {
    let agent = Agent::create(3600, &from_login_file()).await;
    let before = (agent.world.stored.lock().clone(), agent.world.file(LOGIN_FILE));
    for (status, body, wanted) in [
        (200, "<html>refresh-1", "not a JSON object"),
        (200, r#"{"token":"refresh-1"}"#, "no `access_token`"),
        (200, r#"{"access_token":"a","expires_in":"refresh-1"}"#, "`expires_in`"),
        (200, r#"{"access_token":"refresh-1\r\nx: y"}"#, "control character"),
        (500, r#"{"error":"refresh-1"}"#, "500 Internal Server Error"),
    ] {
        agent.issuer.lock().garbled = Some((status, body.into()));
        let message = agent.refresher.rotate().await.unwrap_err().to_string();
        assert!(message.contains(wanted) && !message.contains("refresh-1"), "{message}");
    }
    assert_eq!((agent.world.stored.lock().clone(), agent.world.file(LOGIN_FILE)), before);
    assert_eq!(agent.token().await.unwrap(), "access-1");
}

#[tokio::test(start_paused = true)]
async fn a_static_provider_has_nothing_to_rotate() {
    let live = World::new().provider("p", builtin("github"), &inputs("api_token=t"));
    assert!(matches!(
        Refresher::start(&live).rotate().await,
        Err(RefreshError::NothingToRefresh(_))
    ));
    assert_eq!(live.refresh_status()[0].strategy, profile::Strategy::Static);
}

#[tokio::test(start_paused = true)]
async fn the_status_gives_the_times_of_the_token_in_use() {
    let agent = Agent::new(28_800).await;
    pass(1020).await;
    let times = |status: &RefreshStatus| {
        [status.last_refresh, Some(status.as_of), status.next_refresh, status.expires_at]
            .map(|time| time.unwrap().as_second() - START)
    };
    assert_eq!(times(&agent.live.refresh_status()[0]), [0, 1020, 7200, 28_800]);
    let rotated = &agent.refresher.rotate().await.unwrap()[0];
    assert_eq!(times(rotated), [1020, 1020, 8220, 29_820]);
    assert_eq!(rotated.issuer.as_deref(), Some("platform.claude.com"));
}
