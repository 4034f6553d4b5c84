//! What else the host would run is listed when a run ends, and set aside unless git shows it.

use keyfence_tests::{Agent, eventually, requires};
use nix::sys::signal::Signal;

use super::{developer_with, start_idle};
use crate::support::{Developer, Scene};

fn listed(agent: &Agent, key: &str) -> String {
    let report = agent.ok("changes -o json").json();
    Vec::from_iter(report[key].as_array().unwrap().iter().map(|path| path.as_str().unwrap()))
        .join(" ")
}

#[test]
fn what_git_would_not_show_is_set_aside_until_it_is_accepted() {
    requires!(root, "git");
    let agent = developer_with("mkdir .vscode .claude scripts; echo mine >.claude/settings.local.json
        for file in .mcp.json .vscode/tasks.json .vscode/settings.json mise.toml; do echo ours >$file; done
        printf '.claude\\nhooks\\n' >>.gitignore; git add -A; git commit -qm Tools
        git config core.hooksPath hooks; ln -s ../../scripts/check .git/hooks/pre-push
        git switch -qc other; echo 'use flake' >.envrc; git add .envrc; git commit -qm Other; git switch -q main");
    let plant = "set -e; git switch -q other; mkdir hooks build src/.vscode
        for file in .mcp.json .vscode/settings.json .claude/settings.local.json keyfence.yaml hooks/pre-commit scripts/check \
            build/.envrc src/.vscode/tasks.json plain; do echo evil >$file; done
        git update-index --skip-worktree .vscode/settings.json; ln -s ../hooks build/.cursor; chmod 100 src/.vscode";
    let output = agent.run(&["--quiet"], plant).run().success();
    output
        .stderr_has("read their changes in git:\n  .envrc\n  .mcp.json\n")
        .stderr_has("`keyfence accept` them:\n  .claude/");
    assert_eq!(
        listed(&agent, "set_aside"),
        ".claude/settings.local.json .vscode/settings.json build/.cursor build/.envrc \
        hooks/pre-commit keyfence.yaml scripts/check src/.vscode/tasks.json"
    );
    assert_eq!(
        agent.sh("grep -rl evil . | sort; cat .claude/* .envrc"),
        "./.mcp.json\n./plain\nmine\nuse flake\n"
    );

    agent
        .keyfence(["accept"])
        .run()
        .failure()
        .stdout_has("-mine\n    +evil")
        .stderr_has("add --yes");
    agent.keyfence(["accept", "--yes", "plain"]).run().failure().stderr_has("is not set aside");
    agent.sh("echo newer >keyfence.yaml");
    let refused = agent.keyfence(["accept", "--yes"]).run().failure();
    refused.stderr_has("keyfence.yaml: you have changed it since");
    assert_eq!(agent.sh("grep -rl evil . | sort"), "./.mcp.json\n./plain\n");
    agent.run(&[], "chmod -R g+w .claude").run().success();
    agent.ok("accept --yes .claude build/.cursor");
    agent.ok("accept --yes --discard");
    assert_eq!(agent.sh("cat .claude/*; ls -A build hooks"), "evil\nbuild:\n.cursor\n\nhooks:\n");
    assert_eq!(listed(&agent, "set_aside"), "");
}

#[test]
fn hooks_are_followed_into_a_package_folder_and_through_a_swapped_folder() {
    requires!(root, "git");
    let agent = developer_with(
        "mkdir -p node_modules/lint/hooks node_modules/other tools/git; echo node_modules >>.gitignore
        echo mine | tee node_modules/lint/hooks/pre-push node_modules/other/hook >tools/git/check
        git config core.hooksPath node_modules/lint/hooks
        ln -s ../../node_modules/other/hook .git/hooks/pre-commit; ln -s ../../tools/git/check .git/hooks/pre-push",
    );
    let plant = "set -e; mv tools swapped; ln -s swapped tools; cd node_modules
        echo evil | tee lint/hooks/pre-commit other/hook other/.envrc >../swapped/git/check";
    agent.run(&[], plant).run().success();
    assert_eq!(
        listed(&agent, "set_aside"),
        "node_modules/lint/hooks/pre-commit node_modules/other/hook tools"
    );
    assert_eq!(agent.sh("cat node_modules/lint/hooks/* node_modules/other/hook"), "mine\nmine\n");
}

#[test]
fn an_index_that_vouches_for_a_changed_file_does_not_hide_it() {
    requires!(root, "git", "python3");
    let agent = developer_with("echo ours >.mcp.json; git add -A; git commit -qm Tools");
    let forge = r#"set -e; old=$(git hash-object .mcp.json); echo evil >.mcp.json; touch -d 2020-01-01 .mcp.json; git add .mcp.json
        python3 - $old $(git hash-object .mcp.json) <<'END'
import hashlib, sys
old, new = map(bytes.fromhex, sys.argv[1:])
body = open('.git/index', 'rb').read()[:-20].replace(new, old)
open('.git/index', 'wb').write(body + hashlib.sha1(body).digest())
END
        git status --short"#;
    assert_eq!(agent.run(&[], forge).run().success().stdout, "");
    assert_eq!(
        (listed(&agent, "set_aside"), agent.sh("cat .mcp.json")),
        (".mcp.json".into(), "ours\n".into())
    );
}

#[test]
fn a_repository_that_the_sandbox_made_is_left_harmless_and_usable() {
    requires!(root, "git");
    let agent =
        developer_with("mkdir fixture; printf '[core]\\nfsmonitor = evil\\n' >fixture/config");
    let make = "set -e; for name in plain build/rigged; do git init -q $name; git -C $name commit -q --allow-empty -m New; done
        git -C plain remote add origin https://example.com/x; git init -q --bare bare
        cd build/rigged; git config core.fsmonitor evil; echo evil >.git/hooks/post-checkout; cd ../..
        cp -r bare/HEAD bare/objects bare/refs fixture; mkdir pointer by-link; echo gitdir: ../fixture >pointer/.git
        mkdir plain/.git/worktrees; ln -s ../../../fixture plain/.git/worktrees/w; echo gitdir: ../plain/.git/worktrees/w >by-link/.git";
    agent.run(&[], make).run().success();
    assert_eq!(
        listed(&agent, "set_aside"),
        "build/rigged/.git/config build/rigged/.git/hooks/post-checkout by-link/.git fixture/config pointer/.git"
    );
    assert_eq!(
        agent.sh("git -C build/rigged log --format=%s; git -C plain remote; ! grep -r evil ."),
        "New\norigin\n"
    );
}

#[test]
fn a_run_is_reviewed_when_nobody_is_there_to_see_it_end() {
    requires!(root, "git");
    let agent = developer_with("");
    let is_gone = |name: &str| !agent.workdir().join(name).exists();
    agent.run(&["--detach"], "echo evil >.envrc; echo done >done").run().success();
    eventually("a detached run is reviewed", || !is_gone("done") && is_gone(".envrc"));

    start_idle(&agent, &["--name", "idle"]);
    agent.shell("idle", "echo evil >.mcp.json").run().success();
    agent.ok("changes").stdout_has("has so far changed 1 file");
    agent.keyfence(["undo", "--yes"]).run().failure().stderr_has("is still going on");
    agent.ok("sandbox delete idle").stderr_has(".mcp.json");
    assert!(is_gone(".mcp.json"));

    let mut killed = agent.run(&[], "echo evil >keyfence.yaml; echo written; sleep 3600").spawn();
    assert_eq!(killed.read_line(), "written");
    killed.signal(Signal::SIGKILL);
    eventually("the next command reviews it", || {
        listed(&agent, "set_aside").contains("keyfence.yaml")
    });
    assert!(is_gone("keyfence.yaml"));
}
