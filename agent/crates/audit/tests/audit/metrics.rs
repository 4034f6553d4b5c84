//! The numbers that a scrape shows.

use jiff::{SignedDuration, Timestamp};
use keyfence_audit::Refresh;

use super::*;

async fn value(audit: &Audit, series: &str) -> Option<f64> {
    let text = audit.render_metrics().await;
    text.lines()
        .find_map(|line| line.strip_prefix("keyfence_")?.strip_prefix(series)?.trim().parse().ok())
}

#[tokio::test]
async fn requests_count_by_verdict_and_latency() {
    let (_folder, audit) = open(Limits::default());
    let log = audit.sandbox(sandbox("1", "dev"));
    for verdict in [Verdict::Allowed, Verdict::Denied, Verdict::Denied] {
        log.record(request(verdict, "/"));
    }
    let denied = r#"decisions_total{kind="request",verdict="denied"}"#;
    assert_eq!(value(&audit, denied).await, Some(2.0));
    assert_eq!(value(&audit, r#"request_latency_seconds_bucket{le="0.008"}"#).await, Some(0.0));
    assert_eq!(value(&audit, r#"request_latency_seconds_bucket{le="0.016"}"#).await, Some(3.0));
}

#[tokio::test]
async fn a_connection_is_open_until_its_guard_is_dropped() {
    let (_folder, audit) = open(Limits::default());
    let connection = audit.metrics().open_connection();
    assert_eq!(value(&audit, "open_connections").await, Some(1.0));
    drop(connection);
    assert_eq!(value(&audit, "open_connections").await, Some(0.0));
}

#[tokio::test]
async fn a_credential_shows_its_refreshes_and_expiry_until_its_provider_is_forgotten() {
    let (_folder, audit) = open(Limits::default());
    let log = audit.sandbox(sandbox("1", "dev"));
    let expiry = Timestamp::now() + SignedDuration::from_hours(2);
    for outcome in [Ok(None), Ok(Some(expiry)), Err("no answer".into())] {
        let (provider, credential) = ("work".into(), "to\"ken".into());
        let refresh = Refresh { owner: OWNER, provider, credential, outcome };
        log.record(refresh.clone());
        audit.agent().record(refresh);
    }
    let of =
        |name| format!(r#"credential_{name}{{owner="1000",provider="work",credential="to\"ken"}}"#);
    assert_eq!(value(&audit, &of("rotations_total")).await, Some(2.0));
    assert_eq!(value(&audit, &of("refresh_failures_total")).await, Some(1.0));
    assert!((3600.0..=7200.0).contains(&value(&audit, &of("expiry_seconds")).await.unwrap()));

    audit.metrics().forget_provider(OWNER, "work");
    assert!(!audit.render_metrics().await.contains("work"));
}
