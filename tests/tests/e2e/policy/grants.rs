//! Grants that end.

use keyfence_tests::{Agent, Mock, TcpMock, eventually, requires};

use super::asking::{answer, question};
use super::console::Console;
use crate::support::{CURL, PYTHON, Scene, key_checker, policy};

/// Makes a grant for ever longer times, until `use_it` gets in before its end.
fn in_time(mut use_it: impl FnMut(&str) -> bool) {
    assert!(["2s", "8s", "30s"].into_iter().any(&mut use_it), "the grant was never in force");
}

#[test]
fn an_end_closes_what_is_open_is_logged_and_spares_what_was_not_lent() {
    requires!(root, PYTHON);
    let (lent, docs) =
        (TcpMock::start("lent.test", 22, "hello\n"), Mock::tls(["docs.test"]).start());
    let agent = Agent::builder().upstream(&lent).upstream(&docs).start();
    agent.idle_sandbox("dev", &[]);
    let mut console = Console::start(&agent, "dev");
    let update = |flags: &str| agent.ok(&format!("policy update dev --binary {PYTHON} {flags}"));
    in_time(|time| {
        update(&format!(
            "--add-endpoint lent.test:22 --add-allow docs.test:443:GET:/a --for {time}"
        ))
        .stdout_has("The grant ends at");
        console.eval("(tunnel := Tunnel('lent.test', 22)).line()") == "hello"
    });
    update("--add-allow docs.test:443:GET:/b");

    let end = console.eval("tunnel.line()");
    assert!(end.is_empty() || end.starts_with("broken"), "{end}");
    assert_eq!(console.eval("ask('docs.test', 'GET', '/a')"), "request_not_allowed");
    assert_eq!(console.eval("ask('docs.test', 'GET', '/b')"), "200");
    agent.ok("logs dev").stdout_has("temporary_2, which expired");

    for (flags, why) in [
        ("--add-deny docs.test:443:GET:/b --for 1h", "only an addition that allows"),
        ("--add-endpoint a.test:1 --rule-name allow_docs_test_443 --for 1h", "is taken"),
        ("--add-endpoint a.test:1 --for 0s", "a second or more"),
    ] {
        let update = agent.keyfence(["policy", "update", "dev"]).args(flags.split(' '));
        update.run().failure().stderr_has(why);
    }
}

#[test]
fn a_deny_rule_binds_what_is_lent_and_outlasts_it() {
    requires!(root, CURL);
    let api = key_checker();
    let agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(CURL);
    agent.idle_sandbox("dev", &["--provider", "api"]);
    let lend = format!("--add-endpoint api.test:443:read-only --binary {CURL} --for 1h");
    agent.ok(&format!("policy update dev {lend}"));
    agent.ok("policy update dev --add-deny api.test:443:GET:/admin");
    let entries = &agent.ok("policy get dev -o json").json()["network_policies"];
    assert_eq!(entries["temporary_2"]["endpoints"][0]["deny_rules"][0]["path"], "/admin");
    agent.ok("policy update dev --remove-rule temporary_2");
    agent.curl("dev", &["https://api.test/admin"]).refused(403, "denied_by_rule");
}

#[test]
fn grants_and_their_ends_survive_a_restart() {
    requires!(root, CURL);
    let (api, docs) = (key_checker(), Mock::tls(["docs.test"]).start());
    let mut agent = Agent::builder().upstream(&api).upstream(&docs).start();
    agent.add_api_provider(CURL);
    agent.idle_sandbox("dev", &[]);
    let status = |agent: &Agent, url| agent.curl("dev", &[url]).status;
    let (long, short) = ("https://docs.test/long", "https://docs.test/short");
    assert_eq!([status(&agent, long), status(&agent, short)], [403, 403]);
    agent.ok("rule approve dev --chunk-id 1 --for 1h");
    agent.ok("rule approve dev --chunk-id 2 --for 3s");
    in_time(|time| {
        agent.ok(&format!("provider attach dev --provider api --for {time}"));
        agent.curl("dev", &["https://api.test/"]).body == "key"
    });

    agent.restart();
    eventually("the short grants end", || {
        [status(&agent, "https://api.test/"), status(&agent, short)] == [403, 403]
    });
    assert_eq!(status(&agent, long), 200);
    agent.ok("policy list dev").stdout_has("provider api");
    agent.ok("provider attach dev --provider api");
}

#[test]
fn a_level_goes_back_and_an_ask_rule_asks_again() {
    requires!(root, CURL);
    let docs = Mock::tls(["docs.test"]).start();
    let agent = Agent::builder().upstream(&docs).start();
    agent.ok("provider create --type github --no-verify --credential GH_TOKEN=made-up-token");
    let endpoint = "{host: docs.test, port: 443, access: full, ask_rules: [{method: GET}]}";
    let file = agent.file("policy.yaml", policy(endpoint, CURL));
    agent.idle_sandbox("dev", &["--provider", "github:read", "--policy", &file]);
    let get = || agent.exec("dev", [CURL, "-fsS", "https://docs.test/"]).spawn();

    agent.ok("provider attach dev --provider github:contribute --for 1s");
    in_time(|time| {
        let mut client = get();
        answer(&agent, &question(&agent, 1), &format!("approve --for {time}"));
        eventually("it passes or waits again", || {
            !client.is_running() || !super::asking::waiting(&agent).is_empty()
        });
        docs.requests().len() == 1
    });
    eventually("both end", || {
        let revisions = agent.ok("policy list dev").stdout;
        revisions.contains("the level of provider github") && revisions.contains("the ask rule")
    });
    assert_eq!(agent.ok("sandbox list -o json").json()[0]["levels"]["github"], "read");
    let _client = get();
    question(&agent, 1);
}
