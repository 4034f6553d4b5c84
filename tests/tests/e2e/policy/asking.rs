//! Requests that wait for the sandbox's owner.

use keyfence_tests::{Agent, Mock, Running, User, WebSocketEcho, eventually, requires};
use serde_json::{Value, json};

use super::console::Console;
use crate::support::{CURL, PYTHON, SECRET, Scene, key_checker, policy};

pub fn waiting(agent: &Agent) -> Vec<Value> {
    agent.ok("request list --output json").json().as_array().unwrap().clone()
}

/// Waits until there is one question, with so many clients.
#[track_caller]
pub fn question(agent: &Agent, clients: u64) -> Value {
    let mut all = Vec::new();
    eventually(&format!("one question has {clients} clients"), || {
        all = waiting(agent);
        all.len() == 1 && all[0]["clients"] == clients
    });
    all.remove(0)
}

/// `words` is `approve` or `deny`, and any flags.
#[track_caller]
pub fn answer(agent: &Agent, question: &Value, words: &str) {
    agent.ok(&format!("request {words} {}", question["id"].as_str().unwrap()));
}

fn send(agent: &Agent, arguments: &[&str]) -> Running {
    agent.exec("dev", [CURL, "-sS", "-w", " status %{http_code}"]).args(arguments).spawn()
}

#[track_caller]
fn ends_with(client: Running, text: &str) {
    client.wait().stdout_has(text);
}

fn docs() -> (Mock, Agent) {
    let docs = Mock::tls(["docs.test"]).start();
    let agent = Agent::builder().upstream(&docs).start();
    agent.idle_sandbox("dev", &["--ask"]);
    (docs, agent)
}

#[test]
fn a_request_waits_unsent_and_one_approval_sends_what_was_shown_once() {
    requires!(root, CURL);
    let (docs, agent) = docs();
    let post = ["https://docs.test/notes?draft=1", "-d", "one\n\x1b[2Jtwo", "-H", "X-Note: hello"];
    let clients = [send(&agent, &post), send(&agent, &post)];
    let first = question(&agent, 2);
    assert_eq!(
        ["binary", "method", "host", "path", "body"].map(|key| first[key].as_str().unwrap()),
        [CURL, "POST", "docs.test", "/notes?draft=1", "one\n\x1b[2Jtwo"]
    );
    let text = agent.ok("request list").stdout_has("x-note: hello").never_shows("\x1b");
    text.stdout_has(r"Body     | \u{1b}[2Jtwo");
    assert_eq!(docs.connections(), 0);

    answer(&agent, &first, "approve --once");
    let second = question(&agent, 1);
    assert_ne!(second["id"], first["id"]);
    answer(&agent, &second, "deny");
    let mut outputs = clients.map(|client| client.wait().stdout);
    outputs.sort_by_key(|output| output.ends_with("403"));
    assert!(outputs[0].ends_with("200") && outputs[1].contains("approval_denied"), "{outputs:?}");
    assert_eq!(Vec::from_iter(docs.requests().iter().map(|sent| sent.text())), ["one\n\x1b[2Jtwo"]);
    let again = agent.keyfence(["request", "approve", first["id"].as_str().unwrap()]);
    again.run().failure().stderr_has("is waiting");
    let log = agent.ok("logs dev").stdout_has("approved once").stdout_has("approved by the");
    log.never_shows("draft=1").never_shows("two");
}

#[test]
fn like_reads_share_one_approval_and_the_next_waits_again() {
    requires!(root, CURL);
    let (_docs, agent) = docs();
    let clients = [0, 1, 2].map(|attempt| {
        send(&agent, &["https://docs.test/a", "-H", &format!("X-Request-Id: {attempt}")])
    });
    answer(&agent, &question(&agent, 3), "approve");
    clients.into_iter().for_each(|client| ends_with(client, "status 200"));
    let _next = send(&agent, &["https://docs.test/a"]);
    question(&agent, 1);
}

#[test]
fn an_answer_holds_for_the_retry_of_that_very_request() {
    requires!(root, CURL);
    let (docs, agent) = docs();
    for version in ["--http1.1", "--http2"] {
        let post = |body, header| ["https://docs.test/a", version, "-d", body, "-H", header];
        let script =
            format!("curl https://docs.test/a {version} -d 1 -H 'A: 1' & read; kill $!; wait");
        let leaver = agent.shell("dev", &script).spawn();
        let asked = question(&agent, 1);
        leaver.write("\n");
        leaver.wait();
        answer(&agent, &asked, "approve");
        for other in [post("2", "A: 1"), post("1", "A: 2")] {
            let client = send(&agent, &other);
            answer(&agent, &question(&agent, 1), "deny");
            ends_with(client, "approval_denied");
        }
        assert_eq!(docs.take_requests().len(), 0);
        agent.curl("dev", &post("1", "A: 1")).ok();
        assert_eq!(docs.take_requests().len(), 1);
    }
}

#[test]
fn a_lasting_approval_is_a_rule_and_any_change_of_policy_reaches_those_that_wait() {
    requires!(root, CURL);
    let (_docs, agent) = docs();
    let client = send(&agent, &["https://docs.test/items/17"]);
    let asked = question(&agent, 1);
    assert_eq!(asked["lasting"], "/usr/bin/curl to docs.test:443: GET /items/*");
    answer(&agent, &asked, "approve --always");
    ends_with(client, "status 200");
    agent.curl("dev", &["https://docs.test/items/18"]).ok();

    let client = send(&agent, &["https://docs.test/b"]);
    answer(&agent, &question(&agent, 1), "approve --for 1h");
    ends_with(client, "status 200");
    agent.ok("policy get dev").stdout_has("temporary_3");

    let client = send(&agent, &["https://docs.test/c"]);
    question(&agent, 1);
    agent.ok("policy update dev --add-deny docs.test:443:GET:/c");
    ends_with(client, "denied_by_rule");
    assert_eq!(waiting(&agent).len(), 0);
}

#[test]
fn a_wait_times_out_and_says_so() {
    requires!(root, CURL);
    let docs = Mock::tls(["docs.test"]).start();
    let agent = Agent::builder().upstream(&docs).config("limits: {ask_seconds: 1}").start();
    agent.idle_sandbox("dev", &["--ask"]);
    let message = agent.curl("dev", &["https://docs.test/"]).refused(403, "approval_timed_out");
    assert!(message.contains("timed out"), "{message}");
    assert_eq!((docs.connections(), waiting(&agent).len()), (0, 0));
}

#[test]
fn questions_are_bounded_and_only_their_owner_sees_them() {
    requires!(root, CURL);
    let (docs, agent) = docs();
    let large = agent.work_file("large", vec![b'x'; (256 << 10) + 1]);
    let upload = agent.curl("dev", &["https://docs.test/", "-T", &large]);
    assert!(upload.refused(403, "destination_not_allowed").contains("too large to show"));

    let _clients = send(&agent, &["-Z", "--parallel-immediate", "https://docs.test/[1-16]"]);
    eventually("all wait", || waiting(&agent).len() == 16);
    agent.curl("dev", &["https://docs.test/17"]).refused(429, "limit_reached");

    let id = waiting(&agent)[0]["id"].as_str().unwrap().to_owned();
    let other =
        |words: &[&str]| agent.keyfence(words).env("SUDO_UID", User::NOBODY.uid.to_string()).run();
    assert_eq!(other(&["request", "list", "-o", "json"]).success().json(), json!([]));
    other(&["request", "approve", &id]).failure().stderr_has("is waiting");
    assert_eq!(docs.connections(), 0);
}

#[test]
fn a_deny_rule_a_guardrail_and_the_global_policy_are_never_asked_about() {
    requires!(root, CURL);
    let docs = Mock::tls(["docs.test", "other.test"]).start();
    let guardrail = r#"guardrails: 'forbid (principal, action == Action::"request", resource)
        when { resource.host == "other.test" && context.method == "DELETE" };'"#;
    let agent = Agent::builder().upstream(&docs).config(guardrail).start();
    let endpoint = "{host: docs.test, port: 443, access: full, ask_rules: [{path: /**}],
        deny_rules: [{path: /a/b}], allow_encoded_slash: true}";
    let file = agent.file("policy.yaml", policy(endpoint, CURL));
    agent.idle_sandbox("dev", &["--ask", "--policy", &file]);
    // The second is denied only as a server that decodes slashes would read it.
    for url in ["https://docs.test/a/b", "https://docs.test/a%2Fb"] {
        agent.curl("dev", &[url]).refused(403, "denied_by_rule");
    }
    agent.curl("dev", &["https://other.test/", "-XDELETE"]).refused(403, "denied_by_guardrail");
    let own_service = format!("http://host.keyfence.internal:{}/", docs.local_port());
    agent.curl("dev", &[&own_service]).refused(403, "destination_not_allowed");

    let client = send(&agent, &["https://other.test/"]);
    question(&agent, 1);
    let global = agent.file("global.yaml", policy("{host: docs.test, port: 443}", CURL));
    agent.ok(&format!("policy set --global --file {global}"));
    ends_with(client, "no entry of the global policy");
    agent.curl("dev", &["https://other.test/"]).refused(403, "destination_not_allowed");
    assert_eq!((docs.connections(), waiting(&agent).len()), (0, 0));
}

#[test]
fn ask_rules_hold_chosen_requests_and_show_what_they_mean_and_carry() {
    requires!(root, CURL);
    let api = key_checker();
    let agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(CURL);
    let endpoints = "{host: api.test, port: 443, path: /graphql, protocol: graphql, access: full,
            ask_rules: [{operation_type: mutation, fields: ['merge*']}]},
        {host: api.test, port: 443, path: /mcp, protocol: mcp, rules: [{allow: {tool: '*'}}],
            ask_rules: [{tool: deploy}]},
        {host: read.test, port: 443, access: read-only, ask_rules: [{path: /**}]}";
    let file = agent.file("policy.yaml", policy(endpoints, CURL));
    agent.idle_sandbox("dev", &["--provider", "api", "--policy", &file]);
    let (graphql, mcp) = ("https://api.test/graphql", "https://api.test/mcp");
    let tool = |name: &str| {
        let params = json!({"name": name, "arguments": {"to": "production"}});
        json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}).to_string()
    };
    agent.curl("dev", &[graphql, "--json", r#"{"query": "mutation { addStar }"}"#]).ok();
    agent.curl("dev", &[mcp, "--json", &tool("search")]).ok();
    // An ask rule allows nothing.
    agent.curl("dev", &["https://read.test/", "-XPOST"]).refused(403, "request_not_allowed");

    let merge = [graphql, "--json", r#"{"query": "mutation { star: mergePullRequest }"}"#];
    let client = send(&agent, &merge);
    let asked = question(&agent, 1);
    assert_eq!(asked["calls"], json!(["GraphQL mutation mergePullRequest"]));
    assert_eq!(asked["credentials"], json!(["api/token"]));
    assert_eq!(api.requests().len(), 2);
    answer(&agent, &asked, "approve");
    ends_with(client, "key status 200");

    let client = send(&agent, &[mcp, "--json", &tool("deploy")]);
    let asked = question(&agent, 1);
    let text = agent.ok("request list").never_shows(SECRET);
    text.stdout_has("MCP tools/call deploy").stdout_has("production");
    answer(&agent, &asked, "approve --always");
    ends_with(client, "key status 200");
    agent.curl("dev", &[mcp, "--json", &tool("deploy")]).ok();
    let _still_held = send(&agent, &merge);
    question(&agent, 1);

    let check = ["policy", "check", "--policy", &file, "--binary", CURL, "--host", "read.test"];
    agent.keyfence(check).args(["--method", "GET"]).run().exit_code(1).stdout_has("ask: ");
}

#[test]
fn an_approved_websocket_carries_messages_until_a_deny_rule_closes_it() {
    requires!(root, PYTHON);
    let echo = WebSocketEcho::start(Mock::tls(["ws.test"]), None);
    let agent = Agent::builder().upstream(&echo).start();
    agent.idle_sandbox("dev", &["--ask"]);
    let mut console = Console::start(&agent, "dev");
    std::thread::scope(|scope| {
        scope.spawn(|| answer(&agent, &question(&agent, 1), "approve"));
        assert_eq!(console.eval("(ws := WebSocket('ws.test')).echo('one')"), "one");
    });
    agent.ok("policy update dev --add-endpoint other.test:443");
    assert_eq!(console.eval("ws.echo('two')"), "two");
    agent.ok("policy update dev --add-deny ws.test:443:GET:/**");
    assert_eq!(console.eval("ws.receive()"), "closed 1008");
}
