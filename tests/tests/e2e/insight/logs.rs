//! Logs, metrics and the summary at the end of a run.

use keyfence_tests::{Agent, Command, Mock, eventually, requires};
use serde_json::Value;

use crate::daily::start_offline;
use crate::support::{CURL, SECRET, Scene};

#[test]
fn the_log_tells_a_sandboxs_story_while_it_runs_and_after() {
    requires!(root, "curl");
    let api = Mock::tls(["api.test"]).start();
    let agent = start_offline(Agent::builder().upstream(&api));
    agent.add_api_provider(CURL);
    agent.idle_sandbox("dev", &["--provider", "api"]);
    let mut follower = agent.keyfence(["logs", "dev", "--follow"]).spawn();
    while !follower.read_line().contains("sandbox 'dev' started") {}

    let post = "curl -sS -d private-body 'https://api.test/items?key=private-query'; true";
    agent.shell("dev", post).run().stdout_has("ok");
    agent.curl("dev", &["https://other.test/no?key=private-query"]);
    agent.ok("policy update dev --add-endpoint docs.test:443:read-only --binary /usr/bin/curl");
    let hostile = r#"p=$'/tmp/a\e[2J\nb'; cp /usr/bin/curl "$p"; "$p" -s other.test"#;
    agent.shell("dev", hostile).run().success();
    agent.ok("sandbox delete dev");

    let followed = follower.wait().success().stdout;
    let text = agent.ok("logs dev").stdout_has("POST https://api.test/items 200");
    let text = text.stdout_has("credential=api/token").stdout_has(r"/tmp/a\u{1b}[2J\nb");
    let json = agent.ok("logs dev --output json");
    assert_eq!(followed, text.stdout);
    let events = json.json_lines();
    assert_eq!(events.len(), text.stdout.lines().count());
    for output in [text, json] {
        output.never_shows("private-").never_shows(SECRET).never_shows("\x1b");
    }

    let has = |class: u32| events.iter().any(|event| event["class_uid"] == class);
    assert!([3004, 4002, 6002].into_iter().all(has), "{followed}");
    let is_post = |event: &&Value| event["http_request"]["http_method"] == "POST";
    let post = events.iter().find(is_post).unwrap();
    assert_eq!(post["metadata"]["log_name"], "dev");
    assert_eq!(post["actor"]["process"]["path"], CURL);
    assert!(post["actor"]["process"]["ancestry"].to_string().contains("bash"), "{post}");
    assert_eq!(post["policy"]["name"], "provider:api");
    assert!(post["firewall_rule"]["name"].as_str().unwrap().contains("api"), "{post}");

    let denied = agent.ok("logs dev --denied").stdout;
    assert_eq!(denied.lines().count(), 2, "{denied}");
    assert!(denied.lines().all(|line| line.contains("DENIED") && line.contains("other.test")));
    assert_eq!(agent.ok("logs dev --since 1h").stdout, followed);
    let (moment, _) = denied.split_once(' ').unwrap();
    let later = agent.ok(&format!("logs dev --since {moment}"));
    later.stdout_has("DENIED").never_shows("started");
    agent.keyfence(["logs", "dev", "--since", "soon"]).run().failure().stderr_has("such as 10m");
    agent.ok("logs --agent").stdout_has("provider 'api' created").never_shows(SECRET);
    assert!(agent.home().join("lib/data/audit/sandboxes").is_dir());
}

#[test]
fn each_request_of_one_connection_is_logged_with_its_own_entry_and_verdict() {
    requires!(root, "curl");
    let api = Mock::tls(["api.test"]).start();
    let agent = start_offline(Agent::builder().upstream(&api));
    let entry = |name: &str, more: &str| {
        let endpoint = format!("host: api.test, port: 443, protocol: rest, path: /{name}/**{more}");
        format!("{name}: {{endpoints: [{{{endpoint}, access: read-only}}], binaries: [{CURL}]}}")
    };
    let entries = [entry("a", ""), entry("b", ", enforcement: audit")].join(", ");
    let policy =
        agent.file("policy.yaml", format!("{{version: 1, network_policies: {{{entries}}}}}"));
    agent.idle_sandbox("dev", &["--policy", &policy]);

    let requests = ["GET a", "GET a", "GET b", "PUT b", "GET b", "PUT a", "GET a"].map(|request| {
        format!(
            "-sS -w %{{num_connects}} -o /dev/null -X {}/x",
            request.replace(' ', " https://api.test/")
        )
    });
    let curl = agent.shell("dev", &format!("curl {}", requests.join(" --next "))).run().success();
    assert_eq!(curl.stdout, "1000000");

    let events = agent.ok("logs dev --output json").json_lines();
    let requests = events.iter().filter(|event| event["class_uid"] == 4002);
    let logged = requests.map(|event| match event["action_id"].as_u64().unwrap() {
        1 => event["firewall_rule"]["name"].as_str().unwrap(),
        2 => "denied",
        _ => "audited",
    });
    assert_eq!(Vec::from_iter(logged), ["a", "a", "b", "audited", "b", "denied", "a"]);
}

#[test]
fn metrics_count_decisions_and_are_served_over_http() {
    requires!(root, "curl");
    let api = Mock::tls(["api.test"]).start();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let agent = Agent::builder().upstream(&api).config(format!("metrics_address: {address}"));
    let agent = start_offline(agent);
    agent.add_api_provider(CURL);
    let urls = ["https://api.test/1", "https://api.test/2", "https://other.test/"];
    agent.sandbox(["--provider", "api"], [CURL, "-sS"]).args(urls).run().success();

    let expected = [
        r#"keyfence_decisions_total{kind="request",verdict="allowed"} 2"#,
        r#"keyfence_decisions_total{kind="request",verdict="denied"} 1"#,
        "keyfence_open_connections 0",
        "keyfence_request_latency_seconds_count ",
    ];
    eventually("connections close", || agent.ok("metrics").stdout.contains(expected[2]));
    let scraped = Command::new("curl").args(["-sSf", &format!("http://{address}/metrics")]).run();
    for output in [agent.ok("metrics"), scraped] {
        expected.into_iter().fold(output, |output, line| output.stdout_has(line));
    }
}

#[test]
fn a_run_ends_with_what_was_refused_and_a_policy_that_allows_it() {
    requires!(root, "curl");
    let docs = Mock::tls(["docs.test"]).start();
    let agent = start_offline(Agent::builder().upstream(&docs));
    let fetch = [CURL, "-sf", "https://docs.test/guide"];
    let refused = agent.sandbox(["--name", "dev"], fetch).run().exit_code(22);
    let summary = refused.stderr_has("refused 1 request;").stderr_has("logs dev --denied").stderr;
    let (_, policy) = summary.split_once("--policy FILE:\n").unwrap();

    let file = agent.file("suggested.yaml", policy);
    let allowed = agent.sandbox(["--policy", &file], fetch).run().success();
    assert_eq!((allowed.stdout.as_str(), allowed.stderr.as_str()), ("ok", ""));
    assert_eq!(agent.sandbox(["--quiet"], fetch).run().exit_code(22).stderr, "");
}
