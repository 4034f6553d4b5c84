//! Finding a log, filtering it and following it.

use std::io::Write;

use jiff::Timestamp;
use keyfence_audit::Lifecycle;

use super::*;

const FOLLOW: Query = Query { follow: true, since: None, denied: false };

#[tokio::test]
async fn a_name_means_the_owners_newest_sandbox_also_after_a_restart() {
    let (folder, audit) = open(Limits::default());
    audit.sandbox(sandbox("z", "dev")).record(numbered(1));
    audit.sandbox(sandbox("../a", "dev")).record(numbered(2));
    audit.sandbox(Sandbox { owner: 7, ..sandbox("b", "dev") }).record(numbered(3));
    drop(audit);

    let audit = Audit::open(folder.path(), Limits::default()).unwrap();
    assert_eq!(numbers(&history(&audit, "dev").await), [2]);
    assert_eq!(numbers(&history(&audit, "z").await), [1]);
    assert!(audit.read(OWNER, "b", Query::default()).await.is_none());
}

#[tokio::test]
async fn an_adopted_log_goes_on_past_a_torn_line() {
    let (folder, audit) = open(Limits::default());
    audit.sandbox(sandbox("1", "dev")).record(numbered(1));
    drop(audit);
    let file = folder.path().join("sandboxes/1000-1/00000001.jsonl");
    std::fs::File::options().append(true).open(file).unwrap().write_all(b"{\"time\":").unwrap();

    let audit = Audit::open(folder.path(), Limits::default()).unwrap();
    audit.sandbox(sandbox("1", "dev")).record(numbered(2));
    assert_eq!(numbers(&history(&audit, "dev").await), [1, 2]);
}

#[tokio::test]
async fn following_sees_each_event_once_across_rotation_and_ends_with_the_sandbox() {
    let (folder, audit) = open(Limits { log_bytes: 4 << 20, ..Limits::default() });
    let log = audit.sandbox(sandbox("1", "dev"));
    (0..1000).for_each(|number| log.record(numbered(number)));
    let follower = tokio::spawn(to_end(audit.read(OWNER, "dev", FOLLOW).await.unwrap()));
    for number in 1000..4000 {
        log.record(numbered(number));
        if number % 100 == 0 {
            audit.flush().await;
        }
    }
    log.record(Lifecycle::Stopped { exit_code: None });

    assert_eq!(numbers(&follower.await.unwrap()), Vec::from_iter(0..4000));
    assert!(folder.path().join("sandboxes/1000-1/00000003.jsonl").exists());
}

#[tokio::test]
async fn a_lone_event_reaches_a_follower_without_a_flush() {
    let (_folder, audit) = open(Limits::default());
    let log = audit.sandbox(sandbox("1", "dev"));
    let mut reader = audit.read(OWNER, "dev", FOLLOW).await.unwrap();
    for number in 0..3 {
        log.record(numbered(number));
        assert_eq!(numbers(&parse(&reader.next().await.unwrap().unwrap())), [number]);
    }
    drop(log);
    assert_eq!(reader.next().await.unwrap(), None);
}

#[tokio::test]
async fn a_reader_that_rotation_overtakes_is_told() {
    let (_folder, audit) = open(Limits { log_bytes: 16 << 10, ..Limits::default() });
    let log = audit.sandbox(sandbox("1", "dev"));
    log.record(numbered(0));
    let mut reader = audit.read(OWNER, "dev", FOLLOW).await.unwrap();
    reader.next().await.unwrap();
    (1..200).for_each(|number| log.record(numbered(number)));
    drop(log);
    audit.flush().await;

    let events = to_end(reader).await;
    assert_eq!(events.iter().filter(|event| event["status_code"] == "events_skipped").count(), 1);
    assert_eq!(numbers(&events).last(), Some(&199));
}

#[tokio::test]
async fn denied_keeps_denials_and_audit_passes() {
    let (_folder, audit) = open(Limits::default());
    let log = audit.sandbox(sandbox("1", "dev"));
    log.record(Lifecycle::Started);
    for verdict in [Verdict::Allowed, Verdict::Denied, Verdict::Audited, Verdict::Failed] {
        log.record(request(verdict, format!("/{verdict:?}")));
    }
    let query = Query { denied: true, ..Query::default() };
    let events = to_end(audit.read(OWNER, "dev", query).await.unwrap()).await;
    assert_eq!((events.len(), paths(&events)), (2, vec!["/Denied", "/Audited"]));
}

#[tokio::test]
async fn since_keeps_events_from_that_moment_on() {
    let (_folder, audit) = open(Limits::default());
    audit.sandbox(sandbox("1", "dev")).record(numbered(1));
    let time = history(&audit, "dev").await[0]["time"].as_i64().unwrap();
    for (since, expected) in [(time, 1), (time + 1, 0)] {
        let query = Query { since: Timestamp::from_millisecond(since).ok(), ..Query::default() };
        assert_eq!(to_end(audit.read(OWNER, "dev", query).await.unwrap()).await.len(), expected);
    }
}
