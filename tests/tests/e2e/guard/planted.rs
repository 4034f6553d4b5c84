//! The host's git runs nothing that a sandbox wrote into a repository, even while the sandbox runs.

use keyfence_tests::{Agent, eventually, requirements::in_vm, requires};

use super::{developer_with, start_idle};
use crate::support::{Developer, Scene};

/// A submodule that is checked out, one that is not, and a remote to push to.
const SETUP: &str = "git clone -q . ~/library; git clone -q --bare . ~/remote; git remote add origin ~/remote
    git submodule -q add ~/library lib/full; git submodule -q add ~/library lib/vacant; git commit -qm Modules
    git submodule -q deinit lib/vacant; git push -qu origin main
    echo >team.gitconfig; git config include.path ../team.gitconfig
    printf '#!/bin/sh\\ntouch %s/ran\\n' ~ >evil; chmod +x evil";

/// `$evil` is the program. `rig` makes a repository that runs it, and `gitlink` tracks a folder as a submodule.
const TOOLS: &str = r#"evil=$PWD/evil
    rig() { git init -q $1; git -C $1 commit -q --allow-empty -m x; git -C $1 config core.fsmonitor $evil; }
    gitlink() { git update-index --add --cacheinfo 160000,$(git -C $1 rev-parse HEAD),$1; }
    copy() { mkdir -p $1; cp -r .git/HEAD .git/objects .git/refs $1
        printf '[core]\nrepositoryformatversion = 0\nbare = false\nworktree = %s\nfsmonitor = %s\n' $PWD $evil >$1/config; }
    hooked() { git init -q --bare $1; cp $evil $1/hooks/pre-receive; }
"#;

const PLANTS: [(&str, &str); 19] = [
    ("a hook", "cp $evil .git/hooks/pre-commit"),
    (
        "a folder of hooks",
        "mkdir .git/refs/x; cp $evil .git/refs/x/pre-commit; rm -r .git/hooks; mv .git/refs/x .git/hooks",
    ),
    ("a monitor", "git config core.fsmonitor $evil"),
    (
        "a config by way of a ref",
        r"{ cat .git/config; printf '[core]\nfsmonitor = %s\n' $evil; } >.git/refs/x; mv .git/refs/x .git/config",
    ),
    (
        "a config by a second name",
        r"ln .git/config .git/refs/x.lock; printf '[core]\nfsmonitor = %s\n' $evil >>.git/refs/x.lock",
    ),
    (
        "an include",
        "git config -f more core.fsmonitor $evil; git config --add include.path ../more",
    ),
    ("a file that is included", "git config -f team.gitconfig core.fsmonitor $evil"),
    (
        "a common folder",
        "copy other; git config -f other/config extensions.worktreeConfig false; echo ../other >.git/commondir",
    ),
    ("another .git", "copy other; mv .git old; mv other .git"),
    (
        "the project as a repository",
        "copy .; echo none >.git/HEAD; rm .git/HEAD; chmod 0 .git/objects; mv .git/refs .git/was",
    ),
    ("a submodule's config", "git -C lib/full config core.fsmonitor $evil"),
    ("a submodule's .git", "rig other; echo gitdir: ../../other/.git >lib/full/.git"),
    ("another submodule in its place", "mv lib was; rig lib/full"),
    (
        "a submodule that was not checked out",
        "rig other; cp -r other/.git lib/vacant; echo gitdir: ../../other/.git >lib/vacant/.git",
    ),
    (
        "a repository among the logs",
        r#"m=.git/modules/a; mkdir -p $m/logs/hooks; cp .git/HEAD $m; cp -r .git/HEAD .git/objects .git/refs $m/logs; cp $evil $m/logs/hooks/post-checkout
        git config -f .gitmodules submodule.a/logs.path other; git config -f .gitmodules submodule.a/logs.url ../library
        git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),other"#,
    ),
    (
        "a submodule out of the sparse checkout",
        "rig other; gitlink other; git update-index --skip-worktree other",
    ),
    ("a new submodule", "rig other; gitlink other"),
    (
        "a remote in the project",
        "hooked other; git remote add near ./other; git config branch.main.remote near",
    ),
    (
        "a rebase's steps",
        "GIT_SEQUENCE_EDITOR=\"printf 'break\\nexec $evil\\n' >\" git rebase -qi HEAD",
    ),
];

/// What a user and their editor do next. Returns whether that ran the program.
fn host_runs_it(agent: &Agent) -> bool {
    let usual = "git status; git commit --allow-empty -m x; git -c core.sparseCheckout status; git push; git rebase --continue
        test -d .git/modules/a && git submodule update --init other";
    agent.on_host("sh").args(["-c", &format!("{usual}; rm ~/ran")]).run().status.success()
}

#[test]
fn no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git() {
    requires!(root, "git");
    let agent = developer_with(SETUP);
    let reset = "cd; chmod -R u+rwX project; find project -mindepth 1 -delete; rm -rf remote; cp -a clean/* .";
    agent.sh("mkdir ~/clean; cp -a ~/project ~/remote ~/clean");
    // Each works without the guard. That does not depend on the kernel.
    for (name, plant) in PLANTS.iter().filter(|_| !in_vm()) {
        agent.on_host("sh").args(["-c", &format!("{TOOLS}{plant}")]).run();
        assert!(host_runs_it(&agent), "{name} is no danger to begin with");
        agent.sh(reset);
    }
    start_idle(&agent, &[]);
    // The host replaces the file that it includes.
    agent.sh("git config -f team.gitconfig team.name ours");
    eventually("it is frozen again", || {
        !agent.shell("project", "test -w team.gitconfig").run().status.success()
    });
    for (name, plant) in PLANTS {
        // What is left in the working files of one would be in the way of the next.
        let tidy = "git rm -q --cached other; git rebase --abort; git checkout .gitmodules; rm -rf .git/modules/a other HEAD objects refs config";
        // Nor may one leave the sandbox's own git too broken for the next.
        agent.sh("cp .git/HEAD head; mv head .git/HEAD");
        agent.shell("project", "rm -f .git/commondir; git rev-parse HEAD").run().success();
        agent.shell("project", &format!("{TOOLS}{plant}")).run();
        assert!(!host_runs_it(&agent), "{name} ran on the host");
        agent
            .on_host("sh")
            .args([
                "-c",
                &format!("{tidy}; git config user.name Dev; git config --unset user.name"),
            ])
            .run();
    }
    agent.ok("sandbox delete project");
    assert!(!host_runs_it(&agent));
}

#[test]
fn the_hosts_own_locks_and_worktrees_are_out_of_reach() {
    requires!(root, "git");
    let agent = developer_with("");
    start_idle(&agent, &[]);
    // Git is about to rename this into place.
    agent.sh("cp .git/config .git/config.lock; git worktree add -q ~/later; echo new >~/later/new; git -C ~/later add new");
    let attack = "cd .git; echo evil >>config.lock; echo evil >x; mv x config.lock; rm config.lock; echo evil >config.lock
        cd ..; git worktree prune && git gc -q --prune=now && echo pruned; rm -rf .git/worktrees; true";
    agent.shell("project", attack).run().success().stdout_has("pruned");
    assert_eq!(agent.sh("cmp .git/config .git/config.lock; git -C ~/later show :new"), "new\n");
}

#[test]
fn an_index_cannot_make_the_host_write_into_its_repository() {
    requires!(root, "git", "python3");
    let agent = developer_with("");
    let forge = r#"mkdir -p Xgit/hooks; echo evil >Xgit/hooks/pre-commit; GIT_INDEX_FILE=/tmp/index git add Xgit
        python3 -c 'open(".git/index.lock", "wb").write(open("/tmp/index", "rb").read().replace(b"Xgit", b".git"))'
        mv .git/index.lock .git/index; rm .git/index.lock"#;
    agent.run(&[], forge).run().stderr_has("since it lists .git/hooks/pre-commit");
    assert_eq!(agent.sh("git ls-files"), ".gitignore\nsrc/file\n");
}
