//! Where a secret goes in a request, and how it is kept out of the response.

use base64::prelude::{BASE64_STANDARD, Engine};
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Mock, WebSocketEcho, requires};

use crate::policy::console::Console;
use crate::support::{CURL, PLACEHOLDER, PYTHON, SECRET, Scene, policy};

/// Makes the provider `id`, with [`SECRET`] as `variable`. `rest` holds the profile's other keys.
fn add(agent: &Agent, id: &str, variable: &str, auth: &str, rest: &str) {
    let credential = format!("{{name: token, env_vars: [{variable}], required: true, {auth}}}");
    agent.register_profile(&format!("id: {id}\ncredentials: [{credential}]\n{rest}"));
    agent.ok(&format!("provider create --type {id} --credential token={SECRET}"));
}

fn curl_at(host: &str) -> String {
    format!("endpoints: [{{host: {host}, port: 443, access: read-write}}]\nbinaries: [{CURL}]")
}

fn basic(pair: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(pair))
}

#[test]
fn each_style_fills_its_slot_and_resolves_nowhere_else() {
    requires!(root, CURL);
    let styles = [
        ("bearer", "style: bearer"),
        ("header", "style: header, header_name: x-key, prefix: 'Key ', on_conflict: replace"),
        ("basic", "style: basic, username: robot, on_conflict: deny"),
        ("query", "style: query, query_param: key"),
        ("path", "style: path, path_template: '/bot{credential}/...'"),
    ];
    let hosts = styles.map(|(id, _)| format!("{id}.test"));
    let mock = Mock::tls(hosts.iter().map(String::as_str)).start();
    let agent = Agent::builder().upstream(&mock).start();
    for ((id, auth), host) in styles.iter().zip(&hosts) {
        add(
            &agent,
            id,
            &format!("{}_KEY", id.to_uppercase()),
            &format!("auth: {{{auth}}}"),
            &curl_at(host),
        );
    }
    agent.idle_sandbox("dev", &["--provider", &styles.map(|(id, _)| id).join(",")]);
    let sent = |arguments: &[&str]| {
        agent.curl("dev", arguments).ok();
        mock.take_requests().pop().unwrap()
    };
    let header = |name, arguments: &[&str]| sent(arguments).header(name).unwrap().to_owned();

    assert_eq!(header("authorization", &["https://bearer.test"]), format!("Bearer {SECRET}"));
    assert_eq!(header("x-key", &["https://header.test"]), format!("Key {SECRET}"));
    assert_eq!(header("authorization", &["https://basic.test"]), basic(&format!("robot:{SECRET}")));
    assert_eq!(
        sent(&["https://query.test/?a=1"]).uri.query().unwrap(),
        format!("a=1&key={SECRET}")
    );
    let path = sent(&["https://path.test/botopenshell:resolve:env:PATH_KEY/me"]);
    assert_eq!(path.path(), format!("/bot{SECRET}/me"));

    let own = "authorization: Bearer session";
    assert_eq!(header("authorization", &["https://bearer.test", "-H", own]), "Bearer session");
    assert_eq!(
        header("x-key", &["https://header.test", "-H", "x-key: a"]),
        format!("Key {SECRET}")
    );
    agent.curl("dev", &["https://basic.test", "-u", "me:mine"]).refused(403, "credential_conflict");

    let placeholder = "openshell:resolve:env:BEARER_KEY";
    assert_eq!(sent(&["https://bearer.test", "-d", placeholder]).text(), placeholder);
    for (url, note, code) in [
        (format!("https://bearer.test/contents/{placeholder}"), "a", "credential_misplaced"),
        (format!("https://bearer.test/?name={placeholder}"), "a", "credential_misplaced"),
        ("https://bearer.test".into(), placeholder, "credential_misplaced"),
        ("https://query.test".into(), placeholder, "credential_out_of_scope"),
        ("https://bearer.test".into(), "openshell:resolve:env:OTHER", "credential_unknown"),
    ] {
        agent.curl("dev", &[&url, "-H", &format!("x-note: {note}")]).refused(403, code);
    }
    assert!(mock.requests().is_empty());
}

#[test]
fn a_credential_with_no_style_resolves_at_all_six_points_where_a_policy_binds_it() {
    requires!(root, CURL);
    let mock = Mock::tls(["api.test", "other.test"]).start();
    let agent = Agent::builder().upstream(&mock).start();
    add(&agent, "api", "API_TOKEN", "", "");
    let endpoints = "{host: api.test, port: 443, protocol: rest, access: full,
                      credential_binding: {provider: api}},
                     {host: other.test, port: 443, protocol: rest, access: full}";
    let file = agent.file("policy.yaml", policy(endpoints, CURL));
    agent.idle_sandbox("dev", &["--provider", "api", "--policy", &file]);

    let script = r#"curl -fsS "https://api.test/$API_TOKEN/bot$API_TOKEN?key=$API_TOKEN" \
        -H "x-key: $API_TOKEN" -H "x-scheme: Bearer $API_TOKEN" -u "me:$API_TOKEN""#;
    agent.shell("dev", script).run().success();
    let request = mock.last_request();
    assert_eq!(
        *request.uri.path_and_query().unwrap(),
        format!("/{SECRET}/bot{SECRET}?key={SECRET}")
    );
    assert_eq!(request.header("x-key"), Some(SECRET));
    assert_eq!(request.header("x-scheme").unwrap(), format!("Bearer {SECRET}"));
    assert_eq!(request.header("authorization").unwrap(), basic(&format!("me:{SECRET}")));
    let elsewhere = format!("https://other.test/{PLACEHOLDER}");
    agent.curl("dev", &[&elsewhere]).refused(403, "credential_out_of_scope");
}

#[test]
fn bodies_and_messages_are_rewritten_only_where_the_endpoint_opts_in() {
    requires!(root, CURL, PYTHON);
    let api = Mock::tls(["api.test"]).start();
    let echo = WebSocketEcho::start(Mock::tls(["ws.test"]), None);
    let agent = Agent::builder().upstream(&api).upstream(&echo).start();
    let rest = format!(
        "binaries: [{CURL}, {PYTHON}]
endpoints:
  - {{host: api.test, port: 443, protocol: rest, access: full, request_body_credential_rewrite: true}}
  - {{host: ws.test, port: 443, path: /plain, protocol: websocket, access: full}}
  - {{host: ws.test, port: 443, path: /opted, protocol: websocket, access: full,
     websocket_credential_rewrite: true}}"
    );
    add(&agent, "api", "API_TOKEN", "auth: {style: bearer}", &rest);
    agent.idle_sandbox("dev", &["--provider", "api"]);

    for (kind, body) in [("json", r#"{"token":"KEY"}"#), ("x-www-form-urlencoded", "a=1&token=KEY")]
    {
        let (kind, sent) =
            (format!("content-type: application/{kind}"), body.replace("KEY", PLACEHOLDER));
        for version in ["--http1.1", "--http2"] {
            agent.curl("dev", &["https://api.test", version, "-H", &kind, "-d", &sent]).ok();
            assert_eq!(api.last_request().text(), body.replace("KEY", SECRET));
        }
    }
    let large = agent.work_file("large.txt", "x".repeat(300 << 10));
    let streamed = ["-H", "transfer-encoding: chunked", "-d", &format!("@{large}")];
    let reply = agent.curl("dev", &[&["https://api.test"], &streamed[..]].concat());
    reply.refused(403, "credential_body_too_large");

    let mut console = Console::start(&agent, "dev");
    let mut say =
        |path| console.eval(&format!("WebSocket('ws.test', '{path}').echo('{PLACEHOLDER}')"));
    assert_eq!(say("/plain"), PLACEHOLDER);
    assert_eq!(say("/opted"), "*".repeat(SECRET.len()));
    assert_eq!(echo.messages(), [PLACEHOLDER.into(), SECRET.into()]);
}

#[test]
fn an_echoed_secret_is_masked_in_headers_and_across_chunks() {
    requires!(root, CURL);
    let (go_on, wait) = tokio::sync::watch::channel(false);
    let api = Mock::tls(["api.test"]).respond(move |_| {
        let mut wait = wait.clone();
        let response = reply::stream(async move |mut body| {
            let (front, back) = SECRET.split_at(9);
            body.send_data(format!("first\n{front}").into()).await.unwrap();
            wait.changed().await.unwrap();
            let encoded = BASE64_STANDARD.encode(SECRET);
            body.send_data(format!("{back}\n{encoded}\ns3cr").into()).await.unwrap();
        });
        response.with_header("x-echo", SECRET)
    });
    let agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(CURL);
    let command = [CURL, "-sSiN", "-H", "accept-encoding: gzip", "https://api.test"];
    let mut curl = agent.sandbox(["--provider", "api"], command).spawn();
    while curl.read_line() != "first" {}
    go_on.send_replace(true);

    let stars = "*".repeat(SECRET.len());
    let output = curl.wait().success().stdout_has(&format!("x-echo: {stars}"));
    let output = output.stdout_has(&format!("first\n{stars}\n****")).stdout_has("\ns3cr");
    output.never_shows(SECRET).never_shows(&BASE64_STANDARD.encode(SECRET)[..24]);
    assert_eq!(api.last_request().header("accept-encoding"), Some("identity"));
}
