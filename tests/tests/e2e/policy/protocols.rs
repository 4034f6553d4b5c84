//! Each protocol's rules, as a client in a sandbox meets them.

use keyfence_tests::{Agent, Mock, WebSocketEcho, eventually, requires};
use serde_json::json;

use super::console::Console;
use crate::support::{CURL, PYTHON, Reply, Scene, policy};

/// An agent whose sandbox `dev` lets curl reach `endpoints`, which are all at `api.test`.
fn scene(endpoints: &str) -> (Agent, Mock) {
    let api = Mock::tls(["api.test"]).start();
    let agent = Agent::builder().upstream(&api).start();
    agent.idle_sandbox("dev", &["--policy", &agent.file("policy.yaml", policy(endpoints, CURL))]);
    (agent, api)
}

fn send(agent: &Agent, method: &str, path: &str, more: &[&str]) -> Reply {
    let url = format!("https://api.test{path}");
    agent.curl("dev", &[&["--path-as-is", "-X", method, &url], more].concat())
}

fn post(agent: &Agent, path: &str, body: &str) -> Reply {
    send(agent, "POST", path, &["-H", "content-type: application/json", "-d", body])
}

#[test]
fn rest_rules_judge_the_method_path_and_query_in_every_reading() {
    requires!(root, CURL);
    let (agent, api) = scene(
        "{host: api.test, port: 443, protocol: rest,
          rules: [{allow: {method: GET, path: /search, query: {tag: {any: [a*, b]}}}},
                  {allow: {method: GET, path: /public/**}},
                  {allow: {method: '*', path: /items/*}}],
          deny_rules: [{method: DELETE, path: /items/*}]},
         {host: api.test, port: 443, path: /npm/**, access: read-only, allow_encoded_slash: true}",
    );
    let allowed = ["/search?tag=ant&tag=b", "/public/a/b", "/npm/@scope%2fname"];
    for path in allowed {
        send(&agent, "GET", path, &[]).ok();
    }
    for (method, path, code) in [
        ("GET", "/search", "request_not_allowed"),
        ("GET", "/search?tag=ant&tag=c", "request_not_allowed"),
        ("GET", "/public/../admin", "request_not_allowed"),
        ("GET", "/public/..;/admin", "malformed_request"),
        ("GET", "/public/a%2fb", "encoded_slash"),
        ("DELETE", "/items/1", "denied_by_rule"),
        ("POST", "/items/1?_method=DELETE", "denied_by_rule"),
    ] {
        send(&agent, method, path, &[]).refused(403, code);
    }
    for name in ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"] {
        let header = format!("{name}: delete");
        send(&agent, "POST", "/items/1", &["-H", &header]).refused(403, "denied_by_rule");
    }
    let arrived = api.requests().into_iter().map(|r| r.uri.path_and_query().unwrap().to_string());
    assert_eq!(Vec::from_iter(arrived), allowed);
}

#[test]
fn graphql_json_rpc_and_mcp_rules_judge_the_body() {
    requires!(root, CURL);
    let (agent, api) = scene(
        "{host: api.test, port: 443, path: /graphql, protocol: graphql, access: read-only},
         {host: api.test, port: 443, path: /rpc, protocol: json-rpc, rules: [{allow: {method: sum}}]},
         {host: api.test, port: 443, path: /mcp, protocol: mcp,
          rules: [{allow: {method: initialize}}, {allow: {tool: 'read_*'}}],
          deny_rules: [{tool: read_secret}]}",
    );
    let query = |text: &str| json!({ "query": text }).to_string();
    let call = |method: &str, name: &str| {
        json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": { "name": name } })
            .to_string()
    };
    let allowed = [
        ("/graphql", query("{ viewer { login } } # mutation")),
        ("/rpc", call("sum", "")),
        ("/mcp", call("initialize", "")),
        ("/mcp", call("tools/call", "read_file")),
    ];
    for (path, body) in &allowed {
        post(&agent, path, body).ok();
        assert_eq!(&api.last_request().text(), body);
    }
    for (path, body, code) in [
        ("/graphql", query("mutation { erase }"), "request_not_allowed"),
        ("/rpc", call("erase", ""), "request_not_allowed"),
        ("/rpc", format!("[{},{}]", call("sum", ""), call("erase", "")), "request_not_allowed"),
        ("/mcp", call("tools/call", "write_file"), "request_not_allowed"),
        ("/mcp", call("tools/call", "read_secret"), "denied_by_rule"),
    ] {
        post(&agent, path, &body).refused(403, code);
    }

    let large = query(&format!("{{ a }} #{}", "x".repeat(70_000)));
    let duplicate = r#"{"query": "{ a }", "query": "mutation { erase }"}"#;
    for (body, header, reason) in [
        (large.as_str(), "x-plain: 1", "large"),
        (&large, "transfer-encoding: chunked", "large"),
        (&query("{ a }"), "content-encoding: gzip", "compressed"),
        ("{\"query\": ", "x-plain: 1", "JSON"),
        (duplicate, "x-plain: 1", "duplicate"),
    ] {
        let arguments = ["-H", "content-type: application/json", "-H", header, "-d", body];
        let message =
            send(&agent, "POST", "/graphql", &arguments).refused(403, "body_not_inspectable");
        assert!(message.contains(reason), "{message}");
    }
    assert_eq!(api.requests().len(), allowed.len());
}

#[test]
fn websocket_rules_judge_the_upgrade_and_each_message() {
    requires!(root, PYTHON);
    let echo = WebSocketEcho::start(Mock::tls(["ws.test"]), None);
    let agent = Agent::builder().upstream(&echo).start();
    let endpoints = "
        {host: ws.test, port: 443, path: /chat, protocol: websocket, access: read-write},
        {host: ws.test, port: 443, path: /feed, protocol: websocket, access: read-only},
        {host: ws.test, port: 443, path: /graphql, protocol: websocket,
         rules: [{allow: {method: GET, path: /graphql}}, {allow: {operation_type: subscription}}]}";
    agent.idle_sandbox("dev", &["--policy", &agent.file("policy.yaml", policy(endpoints, PYTHON))]);
    let mut console = Console::start(&agent, "dev");

    assert_eq!(console.eval("WebSocket('ws.test', '/chat').echo('hello')"), "hello");
    assert_eq!(console.eval("WebSocket('ws.test', '/other').status"), "403");
    assert_eq!(console.eval("WebSocket('ws.test', '/feed').echo('hello')"), "closed 1008");
    let message = |query: &str| {
        json!({ "id": "1", "type": "subscribe", "payload": { "query": query } }).to_string()
    };
    let mut subscribe =
        |text: &str| console.eval(&format!("WebSocket('ws.test', '/graphql').echo('{text}')"));
    let subscription = message("subscription { news }");
    assert_eq!(subscribe(&subscription), subscription);
    assert_eq!(subscribe(&message("mutation { erase }")), "closed 1008");
    assert_eq!(echo.messages().len(), 2);
}

#[test]
fn audit_mode_logs_what_it_would_refuse_and_softens_no_other_endpoint() {
    requires!(root, CURL);
    let (agent, _api) = scene(
        "{host: api.test, port: 443, path: /soft/**, access: read-only, enforcement: audit},
         {host: api.test, port: 443, path: /hard/**, access: read-only}",
    );
    send(&agent, "POST", "/soft/a", &[]).ok();
    send(&agent, "POST", "/hard/a", &[]).refused(403, "request_not_allowed");
    eventually("both are logged", || agent.ok("logs dev").stdout.contains("/hard/a"));
    let log = agent.ok("logs dev").stdout;
    let line = log.lines().find(|line| line.contains("/soft/a"));
    assert!(line.is_some_and(|line| line.to_lowercase().contains("audit")), "{log}");
}

#[test]
fn guardrails_bind_every_sandbox_even_where_nothing_else_is_inspected() {
    requires!(root, CURL);
    let forbid = |method: &str| {
        format!(
            "@id(\"no-{method}\") forbid (principal, action == Action::\"request\", resource) \
             when {{ resource.host == \"api.test\" && context.method == \"{method}\" }};"
        )
    };
    let api = Mock::tls(["api.test"]).start();
    let mut agent = Agent::builder().upstream(&api).prepare();
    let files = [agent.file("guardrails.cedar", forbid("PUT"))];
    let config = json!({ "guardrails": forbid("DELETE"), "guardrail_files": files });
    agent.file("keyfence/etc/agent.yaml", config.to_string());
    agent.restart();
    let open = agent.file("policy.yaml", policy("{host: api.test, port: 443}", CURL));
    agent.idle_sandbox("dev", &["--policy", &open]);

    send(&agent, "POST", "/", &[]).ok();
    for method in ["DELETE", "PUT"] {
        let message = send(&agent, method, "/", &[]).refused(403, "denied_by_guardrail");
        assert!(message.contains(&format!("no-{method}")), "{message}");
    }
    agent.ok("policy export dev --format cedar").stdout_has("no-DELETE").stdout_has("permit");
    agent.ok(&format!("policy set --global --file {open}"));
    send(&agent, "DELETE", "/", &[]).refused(403, "denied_by_guardrail");
    assert_eq!(api.requests().len(), 1);
}

#[test]
fn a_guardrail_that_cannot_be_evaluated_denies() {
    requires!(root, CURL);
    // It is valid, but its sum overflows, and Cedar on its own skips a policy that fails.
    let guardrail = "forbid (principal, action == Action::\"request\", resource) \
        when { context.method == \"DELETE\" && resource.port + 9223372036854775807 > 0 };";
    let api = Mock::tls(["api.test"]).start();
    let config = json!({ "guardrails": guardrail }).to_string();
    let agent = Agent::builder().upstream(&api).config(config).start();
    let open = policy("{host: api.test, port: 443, protocol: rest, access: full}", CURL);
    agent.idle_sandbox("dev", &["--policy", &agent.file("policy.yaml", open)]);

    send(&agent, "GET", "/", &[]).ok();
    let message = send(&agent, "DELETE", "/", &[]).refused(403, "policy_error");
    assert!(message.contains("could not be evaluated"), "{message}");
    assert_eq!(api.requests().len(), 1);
}
