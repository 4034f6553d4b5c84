//! Node's `http2`, as the server and as the client.

use std::collections::BTreeSet;

use http::Version;
use keyfence_tests::{Agent, Command, mock::rude::Rude, requires_clients};

use super::with_origins;
use crate::relay::{inspected, open_sandbox};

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
