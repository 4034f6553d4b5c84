//! The three layers, and each of the commands that compose them again.

use keyfence_tests::{Agent, Mock, User, requires};

use crate::support::{CURL, SECRET, Scene, policy};

const API: &str = "https://api.test/";
const DOCS: &str = "https://docs.test/";

fn scene() -> (Agent, Mock) {
    let mock = Mock::tls(["api.test", "docs.test"]).start();
    let agent = Agent::builder().upstream(&mock).start();
    agent.add_api_provider(CURL);
    (agent, mock)
}

fn docs_policy(agent: &Agent) -> String {
    agent.file("docs.yaml", policy("{host: docs.test, port: 443, access: read-only}", CURL))
}

#[track_caller]
fn reaches(agent: &Agent, sandbox: &str, url: &str) -> bool {
    agent.curl(sandbox, &[url]).status == 200
}

#[test]
fn set_update_and_approval_change_only_the_users_layer_of_one_sandbox() {
    requires!(root, CURL);
    let (agent, _mock) = scene();
    agent.idle_sandbox("dev", &["--provider", "api"]);
    agent.idle_sandbox("other", &[]);

    agent.ok(&format!("policy set dev --file {}", docs_policy(&agent))).stdout_has("Revision 2");
    assert!(reaches(&agent, "dev", DOCS) && reaches(&agent, "dev", API));
    assert!(!reaches(&agent, "other", DOCS) && !reaches(&agent, "other", API));

    let own = agent.ok("policy get dev").stdout_has("docs.test").never_shows("_provider_").stdout;
    agent.ok(&format!("policy set dev --file {}", agent.file("again.yaml", &own)));
    assert_eq!(agent.ok("policy get dev").stdout, own);
    agent.ok("policy get dev --full").stdout_has("_provider_api").stdout_has("docs.test");

    let post = ["-X", "POST", "https://docs.test/notes"];
    agent.curl("dev", &post).refused(403, "request_not_allowed");
    let drafts = agent.ok("rule get dev --output json").json();
    agent.ok(&format!("rule approve dev --chunk-id {}", drafts[0]["id"].as_str().unwrap()));
    agent.curl("dev", &post).ok();

    agent.ok("policy update dev --remove-endpoint docs.test:443 --dry-run");
    assert!(reaches(&agent, "dev", DOCS));
    agent.ok("policy update dev --remove-endpoint docs.test:443");
    assert!(!reaches(&agent, "dev", DOCS) && reaches(&agent, "dev", API));
    agent.ok(&format!("policy update dev --add-endpoint docs.test:443:read-only --binary {CURL}"));
    assert!(reaches(&agent, "dev", DOCS));

    let revisions = agent.ok("policy list dev --output json").json();
    let mut numbers =
        Vec::from_iter(revisions.as_array().unwrap().iter().map(|r| r["revision"].as_u64()));
    numbers.sort();
    assert_eq!(numbers, [1, 2, 3, 4, 5, 6].map(Some));

    agent.ok("provider list --sandbox dev").stdout_has("api");
    agent.ok("provider list --sandbox other").never_shows("api");
    agent.ok("sandbox get dev").stdout_has("api");
    agent.ok("sandbox delete dev");
    agent.ok("sandbox list").stdout_has("other").never_shows("dev");
    agent.idle_sandbox("dev", &[]);
    assert!(!reaches(&agent, "dev", DOCS) && !reaches(&agent, "dev", API));
    assert_eq!(agent.ok("policy list dev --output json").json().as_array().unwrap().len(), 1);
}

#[test]
fn registering_a_profile_again_changes_every_sandbox_and_no_entry_lifts_its_denies() {
    requires!(root, CURL);
    let (agent, _mock) = scene();
    let open = agent.file("open.yaml", policy("{host: api.test, port: 443, access: full}", CURL));
    agent.idle_sandbox("one", &["--provider", "api"]);
    agent.idle_sandbox("two", &["--provider", "api", "--policy", &open]);
    agent.register_profile(&format!(
        "id: api
credentials: [{{name: token, env_vars: [API_TOKEN], required: true, auth: {{style: bearer}}}}]
endpoints: [{{host: api.test, port: 443, access: full, deny_rules: [{{path: /admin/**}}]}},
            {{host: docs.test, port: 443, access: read-only}}]
binaries: [{CURL}]"
    ));
    for sandbox in ["one", "two"] {
        agent.curl(sandbox, &["https://api.test/admin/users"]).refused(403, "denied_by_rule");
        assert!(reaches(&agent, sandbox, DOCS));
    }
}

#[test]
fn a_refused_change_leaves_everything_as_it_was() {
    requires!(root, CURL);
    let (agent, mock) = scene();
    agent.ok("provider create --type api --name twin --credential API_TOKEN=another-secret");
    agent.idle_sandbox("dev", &["--provider", "api", "--policy", &docs_policy(&agent)]);
    let state = || {
        ["policy get dev --full", "policy list dev", "provider list --sandbox dev"]
            .map(|command| agent.ok(command).stdout)
    };
    let before = state();
    let set = |name: &str, text: &str| format!("policy set dev --file {}", agent.file(name, text));
    let reserved = policy("{host: api.test, port: 443}", CURL).replace("test:", "_provider_api:");
    for (command, cause) in [
        (set("bad.yaml", &policy("{host: a.test, prot: 443}", CURL)), "prot"),
        (set("fixed.yaml", "version: 1\nfilesystem_policy: {read_only: [/usr]}"), "is fixed"),
        (set("reserved.yaml", &reserved), "_provider_"),
        ("policy update dev --remove-rule test --remove-rule absent".into(), "absent"),
        ("policy update dev --remove-rule _provider_api".into(), "provider"),
        ("provider attach dev --provider twin".into(), "twin"),
        ("provider attach dev --provider pypi,absent".into(), "absent"),
        ("provider detach dev --provider api,twin".into(), "not attached"),
        ("provider delete api".into(), "dev"),
    ] {
        agent.keyfence(command.split(' ')).run().failure().stderr_has(cause);
        assert_eq!(state(), before, "{command}");
    }
    assert!(reaches(&agent, "dev", DOCS) && reaches(&agent, "dev", API));
    assert!(mock.last_request().mentions(SECRET));
}

#[test]
fn a_global_policy_replaces_every_sandboxs_entries_until_it_is_lifted() {
    requires!(root, CURL);
    let (mut agent, mock) = scene();
    agent.idle_sandbox("dev", &["--provider", "api", "--policy", &docs_policy(&agent)]);
    let global = policy("{host: api.test, port: 443, access: read-only}", CURL);
    let set = format!("policy set --global --file {}", agent.file("global.yaml", global));
    agent.keyfence_as(&User::NOBODY, set.split(' ')).run().failure();
    agent.ok(&set);
    agent.restart();
    agent.idle_sandbox("later", &[]);

    agent.ok("policy get --global").stdout_has("api.test");
    assert!(!reaches(&agent, "dev", DOCS) && reaches(&agent, "dev", API));
    assert!(mock.last_request().mentions(SECRET));
    assert!(reaches(&agent, "later", API) && !mock.last_request().mentions(SECRET));
    agent.curl("dev", &["-X", "POST", API]).refused(403, "request_not_allowed");
    for command in ["policy update dev --remove-rule test", "provider detach dev --provider api"] {
        agent.keyfence(command.split(' ')).run().failure().stderr_has("global policy");
    }

    agent.ok("policy delete --global");
    assert!(reaches(&agent, "dev", DOCS) && !reaches(&agent, "later", API));
}
