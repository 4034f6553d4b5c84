//! Uploads on which libcurl 7.88, as in Debian 12, would hang if the proxy did not take care.

use std::time::Duration;

use http::Method;
use http_body_util::BodyExt;
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::mock::{Link, runtime};
use keyfence_tests::{Agent, Mock, requires};

use super::{inspected, open_sandbox};
use crate::support::Scene;

fn packet(line: &str) -> String {
    format!("{:04x}{line}0000", line.len() + 4)
}

#[test]
fn a_push_that_is_held_up_just_before_its_end_goes_through() {
    requires!(root, "git");
    let origin = Mock::tls(["git.test"]).http1_only().respond(|request| {
        let refs = packet(&format!("{} capabilities^{{}}\0report-status\n", "0".repeat(40)));
        let (kind, body) = match request.method {
            Method::GET => ("advertisement", packet("# service=git-receive-pack\n") + &refs),
            _ => ("result", "000eunpack ok\n".to_owned() + &packet("ok refs/heads/main\n")),
        };
        reply::text(200, body)
            .with_header("content-type", &format!("application/x-git-receive-pack-{kind}"))
            .with_header("connection", "close")
    });
    // While the proxy dials, an HTTP/2 client can send one window: all but the pack's last bytes.
    let link = Link::slow_to_open(&origin, Duration::from_millis(500));
    let agent = Agent::builder().upstream(&link).start();
    open_sandbox(&agent, &inspected(&["git.test"]));
    let script =
        "set -e; git init -q site; cd site; head -c 256K /dev/urandom > large; git add large
        git -c user.name=A -c user.email=a@example.com commit -qm Large
        git -c http.postBuffer=64k push https://git.test/site.git HEAD:refs/heads/main";
    agent.shell("dev", script).run().success().stderr_has("[new branch]");
    assert!(origin.last_request().body.len() > 256 << 10);
}

#[test]
fn an_upload_ends_although_its_response_ended_first() {
    requires!(root, "curl");
    let origin = Mock::tls(["api.test"]).http2_only().serve(async |request| {
        let path = request.uri().path().to_owned();
        runtime().spawn(request.into_body().collect());
        match &*path {
            "/empty" => reply::text(200, ""),
            "/sized" => reply::text(200, "sized"),
            _ => reply::stream(async |mut body| body.send_data("unsized".into()).await),
        }
    });
    let agent = Agent::builder().upstream(&origin).start();
    open_sandbox(&agent, &inspected(&["api.test"]));
    agent.work_file("large", vec![0; 3 << 20]);
    let curl = "curl -fsS --http2 --limit-rate 10M";
    for (path, body) in [("empty", ""), ("sized", "sized"), ("unsized", "unsized")] {
        for source in ["large", "- < large"] {
            let script = format!("{curl} -T {source} https://api.test/{path}");
            assert_eq!(agent.shell("dev", &script).run().success().stdout, body);
        }
    }
}
