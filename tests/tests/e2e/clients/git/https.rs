//! Pushes and LFS over HTTPS, to `git http-backend`.

use std::fs;

use http_body_util::BodyExt;
use keyfence_tests::{Agent, Command, GitHub, Mock, mock::reply, requires_clients};

use super::{inside, make_project, pushes_only_to_agent_branches, start_work};
use crate::daily::start_offline;
use crate::policy::asking::{answer, question};
use crate::support::{Developer, PYTHON, Scene, policy};

fn scene(origin: &str) -> (GitHub, Agent) {
    let github = GitHub::start();
    github.add_repository("acme/app");
    github.add_repository("acme/other");
    let agent = start_offline(Agent::for_developer().upstream(&github));
    agent.ok(&format!("provider create --type github --credential GH_TOKEN={}", github.token()));
    make_project(&agent, origin);
    (github, agent)
}

fn on_server(github: &GitHub, repository: &str, script: &str) -> String {
    let folder = github.git(repository).args(["rev-parse", "--absolute-git-dir"]).run().stdout;
    Command::new("sh").args(["-ec", script]).current_dir(folder.trim()).run().success().stdout
}

#[test]
fn an_agents_branch_is_pushed_and_proposed_and_nothing_else_changes() {
    requires_clients!(root, "git", "gh");
    let (github, agent) = scene("git@github.com:acme/app.git");
    start_work(&agent, &["--provider", "github", "--push", "agent/**"]);
    pushes_only_to_agent_branches(&agent, "https://github.com/acme/other", |script| {
        ["acme/app", "acme/other"].map(|name| on_server(&github, name, script))
    });
    let propose = "gh api repos/acme/app/pulls -f head=agent/fix -f base=main -f title=Fix";
    inside(&agent, propose).success().stdout_has("open");

    github.api.take_requests();
    for side_door in [
        "-XPATCH repos/acme/app/git/refs/heads/main",
        "-XDELETE repos/acme/app/git/refs/heads/main",
        "-XPOST repos/acme/app/git/refs",
        "-XPUT repos/acme/app/contents/file",
        "-XPOST repos/acme/app/merges",
        "-XPUT repos/acme/app/pulls/1/merge",
        "graphql -f query='mutation { createCommitOnBranch(input: {}) { clientMutationId } }'",
    ] {
        inside(&agent, &format!("gh api {side_door}")).failure().stdout_has("request_not_allowed");
    }
    assert!(github.api.requests().is_empty());
}

#[test]
fn init_proposes_every_branch_but_the_default_and_flags_add_to_that() {
    requires_clients!(root, "git");
    let (github, agent) = scene("https://github.com/acme/app");
    on_server(&github, "acme/app", "git branch trunk");
    agent.sh("git symbolic-ref refs/remotes/origin/HEAD refs/remotes/origin/trunk");
    agent.ok("init --yes").stdout_has("never push to trunk");
    let file = fs::read_to_string(agent.workdir().join("keyfence.yaml")).unwrap();
    assert!(file.contains(r#"push: ["**", "!trunk"]"#), "{file}");

    let work =
        "git pull -q origin main && git commit -q --allow-empty -m More && git push -q origin";
    agent.run(&[], &format!("{work} HEAD:refs/heads/any/name")).run().success();
    let push = |options, what| agent.run(options, &format!("git push -q origin {what}")).run();
    push(&[], "HEAD:trunk").failure().stderr_has("(keyfence: ").stderr_has("use another branch");
    push(&["--force-push", "**"], "+HEAD:trunk").failure();
    push(&["--push", "trunk"], "HEAD:trunk").success();
    push(&[], "+HEAD~:any/name").failure();
    push(&["--force-push", "any/*"], "+HEAD~:any/name").success();
    push(&["--force-push", "any/*"], ":any/name").failure();
    assert_eq!(on_server(&github, "acme/app", "git log -1 --format=%s any/name"), "Begin\n");
    agent.ok("run --dry-run").stdout_has("--push '!trunk'");
}

#[test]
fn a_remote_that_a_sandbox_could_have_added_counts_only_once_it_is_trusted() {
    requires_clients!(root, "git");
    let (github, agent) = scene("https://github.com/acme/app");
    let add = "git pull -q origin main";
    agent.run(&["--provider", "github"], add).run().success();
    agent.sh("git remote add other https://github.com/acme/other");
    let push = |remote| {
        let git = ["git", "push", remote, "HEAD:refs/heads/agent/fix"];
        agent.sandbox(["--provider", "github", "--push", "agent/*", "--prove", "strict"], git).run()
    };
    push("origin").success();
    push("other").failure().stderr_has("keyfence trust --remotes").stderr_has("[remote rejected]");
    assert_eq!(on_server(&github, "acme/other", "git branch --list 'agent/*'"), "");
    agent.ok("trust --remotes").stdout_has("acme/other");
    push("other").success();
}

#[test]
fn lfs_objects_follow_the_rules_of_their_repository() {
    requires_clients!(root, "git", "git-lfs");
    let (github, agent) = scene("git@github.com:acme/app.git");
    agent.sh("git lfs install");
    start_work(&agent, &["--provider", "github", "--push", "agent/**"]);
    inside(
        &agent,
        "git lfs track '*.bin'; head -c 1M /dev/urandom >a.bin; git add -A; commit Large",
    )
    .success();
    let elsewhere =
        inside(&agent, "git push https://github.com/acme/other HEAD:refs/heads/agent/fix");
    elsewhere.failure().stderr_has("may not upload LFS objects to acme/other");
    assert!(github.storage.requests().is_empty());

    inside(&agent, "git push origin HEAD:refs/heads/agent/fix").success();
    let clone = "git clone -qb agent/fix https://github.com/acme/app /tmp/copy && cmp a.bin /tmp/copy/a.bin";
    agent.run(&["--provider", "github:read"], clone).run().success();
    let requests = github.storage.requests();
    assert_eq!(
        Vec::from_iter(requests.iter().map(|it| it.method.as_str())),
        ["PUT", "POST", "GET"]
    );
    assert!(!requests.iter().any(|request| request.mentions(&github.token())));
}

/// Its one commit never ends, which makes the proxy hold as much as it ever will.
const HUGE_PUSH: &str = r#"
import http.client
def body():
    update = b"1" * 40 + b" " + b"2" * 40 + b" refs/heads/main"
    yield b"%04x%s0000PACK\0\0\0\2\0\0\0\1\x1f\x78\x01" % (len(update) + 4, update)
    yield from [b"\0\0\0\xff\xff" * 209716] * 1024
server = http.client.HTTPSConnection("git.test")
server.request("POST", "/app/git-receive-pack", body())
print(server.getresponse().read().decode())
"#;

#[test]
fn a_pack_of_a_gigabyte_passes_in_bounded_memory() {
    requires_clients!(root, PYTHON);
    let server = Mock::tls(["git.test"]).unrecorded().serve(async |request| {
        let (mut body, mut length) = (request.into_body(), 0);
        while let Some(frame) = body.frame().await {
            length += frame.unwrap().into_data().unwrap().len();
        }
        reply::text(200, format!("{} MiB", length >> 20))
    });
    let agent = Agent::builder().upstream(&server).start();
    let endpoint = "{host: git.test, port: 443, protocol: git, rules: [allow: {repository: app, operation: force}]}";
    agent.idle_sandbox("dev", &["--policy", &agent.file("policy.yaml", policy(endpoint, PYTHON))]);
    let worker = agent.ok("status --output json").json()["worker_pid"].clone();
    let peak = || -> usize {
        let status = fs::read_to_string(format!("/proc/{worker}/status")).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    };
    let before = peak();
    agent.python("dev", HUGE_PUSH).run().success().stdout_has("1024 MiB");
    assert!(peak() - before < 64 << 10, "from {before} KiB to {}", peak());
}

#[test]
fn a_push_that_no_rule_allows_waits_and_its_owner_sees_the_refs() {
    requires_clients!(root, "git");
    let (github, agent) = scene("https://github.com/acme/app.git");
    start_work(&agent, &["--provider", "github", "--push", "agent/**", "--ask"]);
    let main = || on_server(&github, "acme/app", "git rev-parse main").trim().to_owned();
    let old = main();
    let new = inside(&agent, "commit One; git rev-parse HEAD").success().stdout.trim().to_owned();
    let push = |words| {
        let client = agent.shell("dev", "git push origin HEAD:main").spawn();
        let asked = question(&agent, 1);
        assert_eq!(asked["calls"][0], format!("push refs/heads/main {old}..{new}"));
        assert_eq!(main(), old);
        answer(&agent, &asked, words);
        client.wait()
    };
    push("deny").failure().stderr_has("[remote rejected]").stderr_has("denied it");
    push("approve").success();
    assert_eq!(main(), new);

    let endpoint = "{host: github.com, port: 443, protocol: git, access: full,
        ask_rules: [{repository: '**', operation: delete}]}";
    let file = agent.file("policy.yaml", policy(endpoint, "/usr/bin/git"));
    agent.ok(&format!("policy set dev --file {file}"));
    inside(&agent, "git push -q origin HEAD:refs/heads/spare").success();
    let client = agent.shell("dev", "git push origin :spare").spawn();
    let asked = question(&agent, 1);
    assert!(asked["calls"][0].as_str().unwrap().starts_with("delete refs/heads/spare"), "{asked}");
    answer(&agent, &asked, "deny");
    client.wait().failure().stderr_has("[remote rejected]").stderr_has("the ask rule");
}
