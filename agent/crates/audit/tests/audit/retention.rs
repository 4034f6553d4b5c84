//! What is kept when a limit is reached, and how a loss is owned up to.

use std::fs;
use std::path::Path;

use super::*;

fn size_of_lines(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| size_of_lines(&entry.unwrap().path())).sum(),
        Err(_) if path.ends_with("sandbox.json") => 0,
        Err(_) => path.metadata().unwrap().len(),
    }
}

fn lost(events: &[Value]) -> usize {
    events.iter().filter_map(|event| event["unmapped"]["lost"].as_u64()).sum::<u64>() as usize
}

#[tokio::test]
async fn a_log_keeps_its_newest_events_within_its_bound() {
    let (folder, audit) = open(Limits { log_bytes: 64 << 10, ..Limits::default() });
    let log = audit.sandbox(sandbox("1", "dev"));
    (0..1000).for_each(|number| log.record(numbered(number)));

    let kept = numbers(&history(&audit, "dev").await);
    assert_eq!(kept, Vec::from_iter(kept[0]..1000));
    assert!((48 << 10..=64 << 10).contains(&size_of_lines(folder.path())));
}

#[tokio::test]
async fn the_overall_bound_takes_ended_logs_and_then_from_the_largest() {
    let (folder, audit) = open(Limits { total_bytes: 64 << 10, ..Limits::default() });
    audit.sandbox(sandbox("1", "ended")).record(numbered(0));
    let (quiet, loud) = (audit.sandbox(sandbox("2", "quiet")), audit.sandbox(sandbox("3", "loud")));
    quiet.record(numbered(0));
    audit.flush().await;
    (0..1000).for_each(|number| loud.record(numbered(number)));

    assert_eq!(numbers(&history(&audit, "loud").await).last(), Some(&999));
    assert_eq!(numbers(&history(&audit, "quiet").await), [0]);
    assert!(audit.read(OWNER, "ended", Query::default()).await.is_none());
    assert!(size_of_lines(folder.path()) <= 64 << 10);
}

#[tokio::test]
async fn a_user_with_many_sandboxes_pushes_out_only_their_own_logs() {
    let (folder, audit) = open(Limits { ended_logs: 3, ..Limits::default() });
    audit.sandbox(Sandbox { owner: 7, ..sandbox("0", "other") }).record(numbered(0));
    for id in ["1", "2", "3", "4"] {
        audit.sandbox(sandbox(id, "dev")).record(numbered(0));
    }
    audit.flush().await;
    let entries = fs::read_dir(folder.path().join("sandboxes")).unwrap();
    let mut kept: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    kept.sort();
    assert_eq!(kept, ["1000-3", "1000-4", "7-0"]);
}

#[tokio::test]
async fn a_flood_is_counted_to_the_last_event_and_costs_other_sandboxes_nothing() {
    let (_folder, audit) = open(Limits { events_per_second: 10, ..Limits::default() });
    let (quiet, loud) = (audit.sandbox(sandbox("1", "quiet")), audit.sandbox(sandbox("2", "loud")));
    (0..5000).for_each(|number| loud.record(numbered(number)));
    quiet.record(numbered(1));

    let events = history(&audit, "loud").await;
    assert!(lost(&events) > 0);
    assert_eq!(paths(&events).len() + lost(&events), 5000);
    assert_eq!(numbers(&history(&audit, "quiet").await), [1]);
    let metrics = audit.render_metrics().await;
    assert!(metrics.contains(&format!("lost_total{{cause=\"rate_limit\"}} {}\n", lost(&events))));
    assert!(metrics.contains("{kind=\"request\",verdict=\"allowed\"} 5001\n"));
}

#[tokio::test]
async fn events_that_cannot_be_written_are_owned_up_to_once_writing_works() {
    let (folder, audit) = open(Limits::default());
    let obstacle = folder.path().join("sandboxes/1000-1");
    fs::write(&obstacle, "").unwrap();
    let log = audit.sandbox(sandbox("1", "dev"));
    (0..3).for_each(|number| log.record(numbered(number)));
    assert!(audit.render_metrics().await.contains("lost_total{cause=\"write_failed\"} 3\n"));

    fs::remove_file(obstacle).unwrap();
    log.record(numbered(3));
    let events = history(&audit, "dev").await;
    assert_eq!((numbers(&events), lost(&events)), (vec![3], 3));
}
