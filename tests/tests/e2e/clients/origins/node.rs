//! Node's `http2`, as the server and as the client.

use keyfence_tests::{Command, requires_clients};

use super::with_origins;

#[test]
fn few_streams_stalled_uploads_and_refusals_keep_nobody_waiting() {
    requires_clients!(root, "node", "ip");
    with_origins(&["node.origin.test"], |agent, certificate| {
        let origin = agent.file("origin.mjs", include_str!("origin.mjs"));
        let mut origin = Command::new("node").args([&origin, certificate]).spawn();
        assert_eq!(origin.read_line(), "listening");
        let client = agent.work_file("client.mjs", include_str!("client.mjs"));
        let output = agent.exec("dev", ["node", &client]).run().success();
        let paths = ["/plain", "/refuse", "/plain-again", "/goaway"];
        assert_eq!(output.stdout, paths.map(|path| format!("{path} true\n")).concat());
        assert_eq!(paths.map(|_| origin.read_line()), paths);
    });
}
