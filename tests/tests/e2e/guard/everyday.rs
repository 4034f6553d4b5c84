//! Under the guard git works as it does outside, and so do the options around it.

use keyfence_tests::{Agent, GitHub, requires};

use super::{developer_with, start_idle};
use crate::support::{Developer, SECRET, Scene};

#[test]
fn everyday_git_works_inside_and_its_harmless_settings_reach_the_host() {
    requires!(root, "git");
    let agent = developer_with("git clone -q --bare . ~/remote; git remote add origin ~/remote; git push -q origin main:theirs
        git fetch -q; printf '#!/bin/sh\\necho hook ran\\n' >.git/hooks/pre-commit; chmod +x .git/hooks/pre-commit");
    let day = "set -e; commit() { echo $1 >>$2; git add $2; git commit -qm $1; }
        git switch -q --track origin/theirs; git switch -qc feature; commit one a; commit two b; git push -qu origin feature
        git remote add up git@example.com:up/app.git; git remote add typo https://example.com/x; git remote remove typo
        git config alias.st status; git st --short; git branch -m renamed; git tag -a v1 -m v1
        echo x >>a; git stash -q; git stash pop -q; git commit -qa --amend --no-edit; git commit -q --allow-empty -m empty
        git switch -q main; commit three c; git rebase -q --exec true main renamed; git cherry-pick --allow-empty HEAD
        git bisect start HEAD main; git bisect reset; git mv src/file moved; git commit -qm Move moved src/file
        git worktree add -q .trees/one; git -C .trees/one commit -q --allow-empty -m Tree
        git worktree add -q .trees/two; git worktree remove .trees/two
        git clone -q . /tmp/copy; git gc -q --prune=now; git fsck; git switch -q main; commit four a
        ! git rebase -q main renamed";
    let output = agent.run(&["--write", "../remote"], day).run().success().stderr_has("hook ran");
    let kept = output.stderr.split_once("did not reach it:\n").unwrap().1;
    assert_eq!(kept, "  the setting alias.st = status in .git/config\n");

    let settings = agent
        .sh("git config --local --get-regexp '^(branch|remote|alias)' | grep -v origin.url | sort");
    assert_eq!(
        settings,
        "branch.renamed.merge refs/heads/feature\nbranch.renamed.remote origin\n\
        branch.theirs.merge refs/heads/theirs\nbranch.theirs.remote origin\n\
        remote.origin.fetch +refs/heads/*:refs/remotes/origin/*\n\
        remote.up.fetch +refs/heads/*:refs/remotes/up/*\nremote.up.url git@example.com:up/app.git\n"
    );
    // The rebase that stopped inside is the user's to finish.
    assert_eq!(
        agent
            .sh("git fsck --no-dangling; git rebase --abort; git -C .trees/one log -1 --format=%s"),
        "Tree\n"
    );
    assert_eq!(agent.sh("find .git -name '*.lock' -o -name '.keyfence*'"), "");

    // A later run cannot remove its folder, so git must not begin to.
    let remove = agent.run(&[], "git worktree remove --force .trees/one");
    remove.run().failure().stderr_has("remove it outside");
    start_idle(&agent, &[]);
    agent.shell("project", "git worktree list").run().success().stdout_has("locked");
    assert_eq!(agent.sh("git -C .trees/one status --short; git worktree remove .trees/one"), "");
    agent.shell("project", "git worktree add -q .trees/one").run().success();
    assert_eq!(agent.sh("git worktree list | grep -c locked || true"), "0\n");
}

#[test]
fn the_host_and_the_sandbox_work_in_one_repository_at_once() {
    requires!(root, "git");
    let agent = developer_with("");
    start_idle(&agent, &[]);
    agent.shell("project", "git config alias.mine 'log -1 --format=%s'").run().success();
    for round in 0..5 {
        agent.sh(&format!("git config host.round {round}; git switch -qc b{round}; echo x >host{round}; git add .; git commit -qm host{round}; git gc -q"));
        let inside = format!(
            "git config host.round; git mine; git status -sb; echo x >in{round}; git add .; git commit -qm in{round}"
        );
        assert_eq!(
            agent.shell("project", &inside).run().success().stdout,
            format!("{round}\nhost{round}\n## b{round}\n")
        );
        assert_eq!(agent.sh("git log -1 --format=%s; git status --short"), format!("in{round}\n"));
    }
    agent.sh("git remote add mine https://example.com/x");
    assert_eq!(
        agent.shell("project", "git remote remove mine; git remote").run().success().stdout,
        ""
    );
    assert_eq!(agent.sh("git remote; : >.git/index.lock"), "mine\n");
    agent
        .shell("project", "git commit --allow-empty -m x")
        .run()
        .failure()
        .stderr_has("index.lock");
}

#[test]
fn submodules_can_be_checked_out_and_added_inside() {
    requires!(root, "git");
    let agent = developer_with(
        "git clone -q . ~/library; git submodule -q add ~/library lib/old; git commit -qm Old
        git submodule -q deinit lib/old; rm -rf .git/modules",
    );
    let work = "set -e; git config --global protocol.file.allow always; git submodule -q update --init
        cd lib/old; ln -s src link; git add link; git commit -qm Inside; cd ../..
        git submodule -q add \"$(cd ../library; pwd)\" lib/new; git commit -qam New; git status --short";
    let output = agent.run(&["--read", "../library"], work).run().success();
    assert_eq!(output.never_shows("core.worktree").stdout, "");
    let seen = agent.sh("git status --short; git ls-files -v lib; git -C lib/old log -1 --format=%s; git -C lib/new log -1 --format=%s");
    assert_eq!(seen, "H lib/new\nH lib/old\nInside\nStart\n");
}

#[test]
fn the_guard_is_runs_default_and_its_patterns_are_the_projects_to_change() {
    requires!(root, "git");
    let agent = developer_with(&format!("echo KEY={SECRET} | tee .env data.sqlite >.env.test"));
    agent.sandbox([], ["cat", ".env"]).run().success().stdout_has(SECRET);
    agent.sandbox(["--guard"], ["cat", ".env"]).run().success().never_shows(SECRET);
    agent.sandbox(["--hide", "*.sqlite"], ["true"]).run().failure().stderr_has("without --guard");
    agent.run(&["--no-guard"], "cat .env").run().success().stdout_has(SECRET);
    agent
        .run(&["--dry-run"], "true")
        .run()
        .success()
        .stdout_has(" --guard -- ")
        .stdout_has("project/.env.test");

    agent.sh("printf 'hide: [\"*.sqlite\"]\\nreveal: [.env.test]\\n' >keyfence.yaml");
    let readable =
        |options| agent.run(options, &format!("grep -ls {SECRET} .env* data*")).run().stdout;
    assert_eq!(readable(&[]), "");
    agent.ok("trust").stdout_has("READ AND WRITE the secret files .env.test");
    assert_eq!(readable(&[]), ".env.test\n");
    // What is revealed can be written, so an undo covers it. And no edit of the file shows what it hid.
    agent.run(&[], "echo lost >.env.test; rm keyfence.yaml").run().success();
    assert_eq!(agent.run(&[], "cat data.sqlite").run().failure().stdout, "");
    agent.ok("undo --yes 4");
    agent.run(&["--hide", "./src/file"], "true").run().success().stderr_has("not hiding src/file");
    agent.sh("echo 'guard: false' >keyfence.yaml");
    agent.ok("trust").stdout_has("WITHOUT THE GUARD");
    assert_eq!(
        (readable(&[]).lines().count(), readable(&["--guard"])),
        (3, "data.sqlite\n".into())
    );
}

#[test]
fn init_makes_a_provider_of_a_key_in_a_dotenv_file_and_the_key_then_works_unseen() {
    requires!(root, "git", "gh");
    let github = GitHub::start();
    let agent = Agent::for_developer().upstream(&github).start();
    let token = github.token();
    agent.sh(&format!(
        "git init -q; printf 'GITHUB_TOKEN={token}\\nMINE={token}\\nOTHER={SECRET}\\n' >.env"
    ));
    agent.ok("init").stderr_has("GITHUB_TOKEN in .env can become the provider 'project-github'");
    assert_eq!(agent.ok("provider list -o json").json(), serde_json::json!([]));
    let made = agent.ok("init --yes").stderr_has("created provider 'project-github'");
    made.stdout_has("`providers` has project-github").never_shows(&token);
    agent.sh("rm keyfence.yaml");
    agent.ok("init --yes");
    let app = agent.run(&[], ". ./.env; cat .env; GH_TOKEN=$MINE gh api user");
    app.run().success().stdout_has(GitHub::LOGIN).never_shows(&token).never_shows(SECRET);
}
