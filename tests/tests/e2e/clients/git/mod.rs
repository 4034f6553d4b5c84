//! Real git against real servers, held to the branches that it was given.

mod app;
mod downloads;
mod https;
mod signing;
mod ssh;

use keyfence_tests::{Agent, Output};

use crate::support::{Developer, Scene};

const IDENTITY: &str =
    "git config --global user.name Dev; git config --global user.email dev@example.com";

/// Makes the project an empty repository with this remote.
fn make_project(agent: &Agent, origin: &str) {
    agent.sh(&format!("{IDENTITY}; git init -q -b main; git remote add origin {origin}"));
}

/// Starts the sandbox `dev` as `run` would, with the remote's `main` checked out.
fn start_work(agent: &Agent, options: &[&str]) {
    let run = agent.keyfence(["run", "--name", "dev", "--detach"]).args(options);
    run.args(["sleep", "3600"]).run().success().never_shows("risk:");
    inside(agent, "git pull -q origin main").success();
}

/// A script in `dev`, where `commit MESSAGE` makes an empty commit.
fn inside(agent: &Agent, script: &str) -> Output {
    let commit = r#"commit() { git commit -q --allow-empty -m "$1"; }"#;
    agent.shell("dev", &format!("set -e; {commit}; {script}")).run()
}

/// What `--push 'agent/**'` means over any transport. `other` is the address of another repository, and
/// `on_server` runs a script in the server's copy of the project, and of that other.
fn pushes_only_to_agent_branches(
    agent: &Agent,
    other: &str,
    on_server: impl Fn(&str) -> [String; 2],
) {
    let refs = || on_server("git for-each-ref");
    let pushed = |script: &str| {
        let head = inside(agent, &format!("{script}; git rev-parse HEAD")).success().stdout;
        assert_eq!(on_server("git rev-parse -q --verify agent/fix || true")[0], head);
    };
    pushed("git checkout -qb agent/fix; commit One; git push -q origin HEAD");
    // Git stores commits that are so alike as deltas, and sends a pack of this size in two requests.
    pushed(
        "for n in 1 2 3 4; do commit \"$(seq 200) $n\"; done
        head -c 3M /dev/urandom >large; git add large; commit Large; git push -q origin HEAD",
    );
    // The pack does not reach back to the branch, so only the remote can tell.
    pushed(
        "commit Two; commit Three; git push -q origin HEAD:agent/ahead; commit Four; git push -q origin HEAD",
    );
    pushed("commit Five; git push -q origin HEAD:agent/ahead; git push -q origin HEAD");

    on_server("git config receive.advertisePushOptions true");
    let before = refs();
    let refused = |script: &str, words: &str| {
        let output = inside(agent, &format!("git checkout -q --detach agent/fix; {script}"));
        let output = output.failure().stderr_has(words);
        assert_eq!(refs(), before, "{script}");
        output
    };
    refused("git push origin HEAD:main", "! [remote rejected] HEAD -> main (keyfence: ")
        .stderr_has("keyfence policy update dev --add-git");
    refused(
        "head -c 3M /dev/urandom >large; git commit -qam Larger; git push origin HEAD:main",
        "! [remote rejected] HEAD -> main (keyfence: ",
    );
    let force = "may not force-push refs/heads/agent/fix to";
    refused(
        "git commit -q --amend --allow-empty -m Sibling; git push -f origin HEAD:agent/fix",
        force,
    );
    refused("git push -f origin HEAD~:agent/fix", force);
    refused("git push origin :agent/fix", "may not delete refs/heads/agent/fix from");
    refused("git tag v1; git push origin v1", "! [remote rejected] v1 -> v1 (keyfence: ");
    refused(
        "commit Six; git push origin HEAD:agent/fix HEAD:main",
        "agent/fix (keyfence: another ref",
    );
    refused(
        "commit Six; git push -o merge_request.create origin HEAD:agent/fix",
        "with push options",
    );
    refused(&format!("git push {other} HEAD:refs/heads/agent/fix"), "acme/other at");

    // The remedy allows that, and no more.
    let remedy = refused("git push origin HEAD:main", "--add-git").stderr;
    let remedy = remedy.split_once("outside the sandbox: ").unwrap().1.split_once(")\n").unwrap().0;
    agent.sh(remedy);
    inside(agent, "git push -q origin agent/fix:main").success();
    inside(agent, "git push -f origin agent/fix~:main").failure().stderr_has("may not force-push");
    agent.ok("rule get dev").stdout_has("delete ").stdout_has("acme/app refs/heads/agent/fix");
    keyfence_tests::eventually("the log names the refs", || {
        let log = agent.ok("logs dev").stdout;
        log.contains(": push refs/heads/agent/fix")
            && log.contains("may not force-push refs/heads/main")
    });
}
