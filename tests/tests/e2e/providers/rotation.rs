//! Refreshing while sandboxes are at work, and what they see when it fails.

use keyfence_tests::{eventually, requires};

use super::issuer::{API, HOST_ONLY, Issuer, assert_no_leak, refresh_token, rotate};
use crate::support::{CURL, Scene};

#[test]
fn concurrent_requests_rotations_and_a_crash_never_reuse_a_refresh_token() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let mut agent = issuer.agent();
    let sandboxes = ["dev", "other"];
    sandboxes.iter().for_each(|name| agent.idle_sandbox(name, &["--provider", "api"]));

    let script = format!("curl -fsSZ --parallel-immediate --http1.1 '{API}[1-50]'");
    let clients = sandboxes.map(|name| agent.shell(name, &script).spawn());
    let rotations = [(); 5].map(|()| rotate(&agent).spawn());
    for rotation in rotations {
        let report = rotation.wait().success().stdout_has("OAuth2 refresh against id.test... OK");
        report.stdout_has("Active sandboxes using this provider: 2").never_shows(HOST_ONLY);
    }
    for client in clients {
        assert_eq!(client.wait().success().stdout.lines().count(), 50);
    }

    rotate(&agent).run().success();
    agent.kill();
    let stored = issuer.grant().generation;
    agent.restart();
    assert_eq!(agent.curl("dev", &[API]).ok(), format!("{stored}\n"));
    rotate(&agent).run().success();
    for name in sandboxes {
        assert_eq!(agent.curl(name, &[API]).ok(), format!("{}\n", stored + 1));
    }

    let change = agent.ok("provider refresh-config api --max-lifetime 3600");
    change.stdout_has("max_lifetime: 7200 -> 3600");
    agent
        .ok("provider refresh-status api")
        .stdout_has("NEXT REFRESH")
        .stdout_has("oauth2    healthy");
    assert_no_leak(&agent);
}

#[test]
fn two_hundred_rotations_under_load_fail_no_request() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let agent = issuer.agent();
    agent.idle_sandbox("dev", &["--provider", "api"]);
    let script = format!(
        "for round in {{1..2000}}; do
           curl -fsS --fail-early --rate 200/s '{API}[1-50]' || exit; [ -e done ] && exit 0
         done; exit 1"
    );
    let mut load = agent.shell("dev", &script).spawn();
    assert_eq!(load.read_line(), "1");
    for _ in 0..200 {
        rotate(&agent).run().success();
    }
    eventually("the last token is in use", || !load.is_running() || load.stdout().contains("201"));
    agent.work_file("done", "");
    let output = load.wait().success();
    let generations = Vec::from_iter(output.stdout.lines().map(|g| g.parse::<u32>().unwrap()));
    assert!(generations.is_sorted() && generations.last() == Some(&201), "{generations:?}");
}

#[test]
fn one_shell_uses_the_variable_that_it_started_with_through_a_dozen_rotations() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let agent = issuer.agent();
    let mut shell = agent.sandbox(["--provider", "api"], ["bash"]).spawn();
    for generation in 1..=13 {
        shell.write(format!("curl -sS -H \"Authorization: Bearer ${{API_TOKEN:?}}\" {API}\n"));
        assert_eq!(shell.read_line(), generation.to_string());
        rotate(&agent).run().success();
    }
}

#[test]
fn a_failed_refresh_changes_nothing_until_expiry_and_the_next_success_recovers() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let agent = issuer.agent();
    agent.idle_sandbox("dev", &["--provider", "api"]);
    for (status, body, error) in [
        (200, format!("<html>{HOST_ONLY}"), "malformed"),
        (200, format!("{{\"refresh_token\": \"{HOST_ONLY}-stray\"}}"), "malformed"),
        (503, HOST_ONLY.into(), "503"),
    ] {
        issuer.grant().fault = Some((status, body));
        rotate(&agent).run().failure().stderr_has(error).never_shows(HOST_ONLY);
        assert_eq!(agent.curl("dev", &[API]).ok(), "1\n");
    }
    agent.ok("provider refresh-status api").stdout_has("retrying").stdout_has("503");

    issuer.grant().lifetime = Some(1);
    issuer.grant().fault = None;
    rotate(&agent).run().success();
    issuer.grant().fault = Some((503, String::new()));
    eventually("the token expires", || agent.curl("dev", &[API]).status != 200);
    let message = agent.curl("dev", &[API]).refused(502, "credential_expired");
    assert_eq!(message, "credential refresh failed for provider 'api' -- token expired");
    agent.ok("provider refresh-status api").stdout_has("expired");

    issuer.grant().lifetime = None;
    issuer.grant().fault = None;
    rotate(&agent).run().success();
    agent.curl("dev", &[API]).ok();

    issuer.grant().revoked = true;
    rotate(&agent).run().failure().stderr_has("log in again").never_shows(HOST_ONLY);
    agent.ok("provider refresh-status api").stdout_has("login-required");
    issuer.grant().revoked = false;
    issuer.grant().generation = 50;
    agent.ok(&format!("provider update api --credential refresh_token={}", refresh_token(50)));
    eventually("the new login is used", || agent.curl("dev", &[API]).body == "51\n");
    assert_no_leak(&agent);
}
