//! `sandbox create --learn`, with real tools.

use std::fs;

use keyfence_tests::{Agent, GitHub, Mock, requires_clients};

use super::{registries, tool};
use crate::daily::start_offline;
use crate::support::{CURL, PLACEHOLDER, SECRET, Scene};

#[test]
fn a_policy_learned_from_git_pip_and_npm_replays_with_no_refusal() {
    let venv = tool("python");
    requires_clients!(root, "git", "npm", venv);
    let (github, pypi, npm) = (GitHub::start(), registries::pypi(), registries::npm());
    let url = github.add_repository("octo/app");
    let agent =
        start_offline(Agent::for_developer().upstream(&github).upstream(&pypi).upstream(&npm));
    // The repository is private, and git has a login of its own for it.
    let url = url.replace("//", &format!("//me:{}@", github.token()));
    let work = format!(
        "set -e; cd; git clone -q {url}; cat app/README.md
        PIP_CONFIG_FILE=/dev/null {venv}/bin/python3 -m pip install --target . greeting
        {}",
        registries::NPM_INSTALL
    );
    let file = agent.workdir().join("learned.yaml").display().to_string();
    let run = |option, script: &str| {
        agent.sandbox(["--name", "dev", "--read", &venv, option, &file], ["sh", "-c", script]).run()
    };
    run("--learn", &work).success().stderr_has("WARNING: learning");
    let learned = fs::read_to_string(&file).unwrap();
    assert!(!learned.contains("**") && !learned.contains(&github.token()), "{learned}");

    let replay = run("--policy", &work).success().stdout_has("# octo/app");
    replay.stdout_has("installed greeting-1.0").stdout_has("added 1 package");
    assert_eq!(agent.ok("logs dev --denied").stdout, "", "{learned}");

    let other_repository = format!("cd; git clone {}", url.replace("octo/app", "octo/other"));
    run("--policy", &other_repository).failure().stderr_has("403");
    run("--policy", "curl -s https://pypi.org/simple/greeting/").stderr_has("refused 1 request");
}

#[test]
fn deny_rules_and_credential_scope_hold_while_learning() {
    requires_clients!(root, "gh", "curl");
    let (github, other) = (GitHub::start(), Mock::tls(["api.test", "other.test"]).start());
    let agent = start_offline(Agent::for_developer().upstream(&github).upstream(&other));
    agent.add_github_provider("work", &github.token());
    agent.add_api_provider(CURL);
    let script = format!(
        "gh api -X POST repos/a/b/pulls/1/reviews >/dev/null 2>&1; echo $?
        status() {{ curl -s -o /dev/null -w '%{{http_code}}\\n' \"$@\"; }}
        status https://other.test/open
        status https://other.test/leak -H 'Authorization: Bearer {PLACEHOLDER}'
        status https://api.github.com/user"
    );
    let options = ["--provider", "work,api", "--learn", "learned.yaml"];
    let output = agent.sandbox(options, ["sh", "-c", &script]).run().success();
    assert_eq!(output.stdout, "1\n200\n403\n401\n", "{output}");
    assert!(other.requests().iter().all(|request| !request.mentions(SECRET)));
    assert!(github.api.requests().iter().all(|request| !request.mentions(&github.token())));
    let learned = fs::read_to_string(agent.workdir().join("learned.yaml")).unwrap();
    assert!(learned.contains("/open") && !learned.contains("reviews"), "{learned}");
}
