//! Node's `http2`, as the server and as the client.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use http::Version;
use keyfence_tests::mock::{Link, reply, rude::Rude};
use keyfence_tests::{Agent, Command, Mock, requires_clients};
use tokio::sync::Barrier;

use super::with_origins;
use crate::relay::{inspected, open_sandbox};
use crate::support::*;

#[test]
fn few_streams_stalled_uploads_and_refusals_keep_nobody_waiting() {
    requires_clients!(root, "node", "ip");
    with_origins(&["node.origin.test"], |agent, certificate| {
        let origin = agent.file("origin.mjs", include_str!("origin.mjs"));
        let mut origin = Command::new("node").args([&origin, certificate]).spawn();
        assert_eq!(origin.read_line(), "listening");
        let client = agent.work_file("client.mjs", include_str!("client.mjs"));
        let output = agent.exec("dev", ["node", &client]).run().success();
        let paths = ["/plain", "/refuse", "/plain-again", "/goaway", "/dies", "/last"];
        assert_eq!(output.stdout, paths.map(|path| format!("{path} true\n")).concat());
        assert_eq!(paths.map(|_| origin.read_line()), paths);
    });
}

#[test]
fn a_burst_shares_one_new_connection_if_the_origin_speaks_http2() {
    requires_clients!(root, "node");
    for (origin, connections) in
        [(Mock::tls(["api.test"]).http2_only(), 1), (Mock::tls(["api.test"]).http1_only(), 20)]
    {
        // Nothing is answered until all have come, so no request is left waiting for another.
        let all = Arc::new(Barrier::new(20));
        let origin = origin.serve(move |_| {
            let all = all.clone();
            async move {
                all.wait().await;
                reply::text(200, "ok")
            }
        });
        let link = Link::slow_to_open(&origin, Duration::from_millis(50));
        let agent = Agent::builder().upstream(&link).start();
        open_sandbox(&agent, &inspected(&["api.test"]));
        burst(&agent, "api.test");
        assert_eq!(link.connections(), connections);
    }
}

#[test]
fn a_burst_that_exceeds_the_origins_streams_arrives_once_and_whole() {
    requires_clients!(root, "node", "ip");
    with_origins(&["node.origin.test"], |agent, certificate| {
        let origin = agent.file("origin.mjs", include_str!("origin.mjs"));
        let mut origin = Command::new("node").args([&origin, certificate]).spawn();
        assert_eq!(origin.read_line(), "listening");
        burst(agent, "node.origin.test");
        agent.curl("dev", &["https://node.origin.test/last"]).ok();
        let seen = BTreeSet::from([(); 20].map(|()| origin.read_line()));
        assert_eq!(seen, BTreeSet::from_iter((0..20).map(|number| format!("/{number}"))));
        assert_eq!(origin.read_line(), "/last");
    });
}

fn burst(agent: &Agent, host: &str) {
    let client = agent.work_file("burst.mjs", include_str!("burst.mjs"));
    let output = agent.exec("dev", ["node", &client, host]).run().success();
    assert_eq!(output.stdout, "200\n".repeat(20));
}

#[test]
fn no_broken_reply_looks_whole_among_many_streams_on_one_connection() {
    requires_clients!(root, "node");
    for version in [Version::HTTP_11, Version::HTTP_2] {
        let origin = Rude::seeded("rude.test", version, 3);
        let agent = Agent::builder().upstream(&origin).start();
        open_sandbox(&agent, &inspected(&["rude.test"]));
        let client = agent.work_file("fetches.mjs", include_str!("fetches.mjs"));
        let output = agent.exec("dev", ["node", &client]).run().success();
        assert_eq!(BTreeSet::from_iter(output.stdout.lines()), BTreeSet::from(["broken", "whole"]));
    }
}
