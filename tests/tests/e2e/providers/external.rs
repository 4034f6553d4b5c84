//! Tokens that the user's own script pushes into a sandbox.

use keyfence_tests::{Agent, Mock, requires};

use super::issuer::{API, register};
use crate::support::{CURL, SECRET, Scene};

#[test]
fn an_uploaded_token_serves_its_own_sandbox_until_it_expires() {
    requires!(root, CURL);
    let api = Mock::tls(["api.test"]).start();
    let agent = Agent::builder().upstream(&api).start();
    let files = "token_file: /sandbox/.auth/token, expiry_file: /sandbox/.auth/expiry";
    register(&agent, &format!("{{strategy: external, {files}}}"));
    agent.ok("provider create --type api");
    agent.idle_sandbox("dev", &["--provider", "api"]);
    agent.idle_sandbox("other", &["--provider", "api"]);
    let push = |name: &str, text: &str| {
        agent.ok(&format!("sandbox upload dev {} /sandbox/.auth/{name}", agent.file(name, text)));
    };
    let call = |sandbox| agent.curl(sandbox, &[API]);

    call("dev").refused(502, "credential_unavailable");
    push("expiry", "4102444800\n");
    for token in ["first-token", "second-token"] {
        push("token", &format!("{token}\n"));
        call("dev").ok();
        assert_eq!(api.last_request().header("authorization").unwrap(), format!("Bearer {token}"));
    }
    call("other").refused(502, "credential_unavailable");
    push("expiry", "1700000000");
    call("dev").refused(502, "credential_expired");

    push("expiry", "2100-01-01T00:00:00Z");
    call("dev").ok();
    let link = format!("ln -sf {} /sandbox/.auth/token", agent.file("on-the-host", SECRET));
    agent.shell("dev", &link).run().success();
    call("dev").refused(502, "credential_unavailable");

    push("fresh", "third-token");
    agent.shell("dev", "mv /sandbox/.auth/{fresh,token}").run().success();
    call("dev").ok();
    agent.ok("sandbox delete dev");
    agent.idle_sandbox("dev", &["--provider", "api"]);
    call("dev").refused(502, "credential_unavailable");
    assert!(!api.requests().iter().any(|request| request.mentions(SECRET)));
}
