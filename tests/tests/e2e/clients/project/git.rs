//! Git is whole inside, and what a sandbox writes into a repository wins it nothing.

use keyfence_tests::{Agent, GitHub, requires_clients};

use super::make_repository;
use crate::daily::start_offline;
use crate::support::{Developer, SECRET};

#[test]
fn a_commit_works_from_a_subfolder_a_linked_worktree_and_a_submodule() {
    requires_clients!(root, "git", "sudo");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    agent.sh("git worktree add -q ~/linked; git clone -q . ~/library
        git -c protocol.file.allow=always submodule add -q ~/library vendored");
    let home = agent.account().home();
    for folder in ["project/src", "linked/src", "project/vendored"] {
        for run in agent.both_ways(&["run", "git", "commit", "--allow-empty", "-qm", folder]) {
            run.current_dir(home.join(folder)).run().success();
        }
        let log = agent.sh(&format!("git -C ~/{folder} log -2 --format='%an: %s'"));
        assert_eq!(log, format!("The Developer: {folder}\n").repeat(2));
    }
    assert_eq!(agent.sh("find ~ -user root"), "");
    // The other checkout's files are not a part of this one.
    let other = agent.run(&[], "cat ../project/src/file").current_dir(home.join("linked")).run();
    other.failure().stderr_has("add --read");
}

#[test]
fn create_has_the_identity_and_says_how_to_get_the_repository() {
    requires_clients!(root, "git");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    agent.sh("git config --global alias.st status");
    agent.sandbox([], ["git", "commit", "--allow-empty", "-qm", "More"]).run().success();
    agent.sandbox([], ["git", "st"]).run().failure();
    let log = |options: &[&'static str]| {
        agent
            .sandbox(options.to_vec(), ["git", "log"])
            .current_dir(agent.workdir().join("src"))
            .run()
    };
    log(&[]).failure().stderr_has("add --with repository");
    log(&["--with", "repository"]).success().stdout_has("The Developer");
}

#[test]
fn pruning_inside_spares_the_hosts_other_worktrees() {
    requires_clients!(root, "git");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    agent.sh("for name in one two gone; do git worktree add -q ~/$name; done; rm -r ~/gone
        echo staged >~/one/new; git -C ~/one add new");
    let prune = "git worktree prune && git gc -q --prune=now && ls -A ../two";
    assert_eq!(agent.sandbox([], ["sh", "-c", prune]).run().success().stdout, ".git\n");
    agent.run(&[], prune).run().success();
    agent.run(&[], prune).current_dir(agent.account().home().join("one")).run().success();
    assert_eq!(agent.sh("ls .git/worktrees; git -C ~/one show :new"), "one\ntwo\nstaged\n");
}

#[test]
fn a_rewritten_git_file_wins_no_other_folder() {
    requires_clients!(root, "git");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    agent.sh(&format!("git clone -q . ~/private; cd ~/private; git worktree add -q ~/theirs; echo {SECRET} >.git/note"));
    let private = agent.account().home().join("private/.git").display().to_string();
    for plant in [
        format!("echo 'gitdir: {private}' >.git"),
        format!("echo 'gitdir: {private}/worktrees/theirs' >.git"),
        format!("ln -s {private} .git"),
        format!(
            "mkdir -p fake/worktrees/x; echo 'gitdir: fake/worktrees/x' >.git; echo {private} >fake/worktrees/x/commondir"
        ),
        format!(
            "git init -q; mkdir -p .git/worktrees/x; echo {private}/note >.git/worktrees/x/gitdir"
        ),
    ] {
        agent.run(&["--no-guard"], &format!("rm -rf .git; {plant}")).run().success();
        agent.run(&[], &format!("cat {private}/note")).run().failure().never_shows(SECRET);
    }

    // Nor does deleting it win the repository around.
    agent.sh("git init -q ~/private/inner");
    let inner = agent.account().home().join("private/inner");
    agent.run(&["--no-guard"], "rm -r .git").current_dir(&inner).run().success();
    let again = agent.run(&[], "cat ../.git/note").current_dir(&inner).run();
    again.failure().never_shows(SECRET).stderr_has("was a project of its own");
}

#[test]
fn everyday_settings_come_along_and_those_with_secrets_do_not() {
    requires_clients!(root, "git");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    agent.sh(&format!(
        r#"mkdir -p ~/.config/git; echo '*.swp' >~/.config/git/ignore
        git remote add origin https://git.corp.test/app; put() {{ git config --global "$@"; }}
        put alias.last 'log -1 --format="%s; #1"'; put pull.rebase true; printf '[rerere]\nenabled\n' >>~/.gitconfig
        git config -f ~/.work user.email dev@corp.test; put 'includeIf.gitdir:~/project/.path' .work
        git config -f ~/.corp push.default current; put 'includeIf.hasconfig:remote.*.url:https://git.corp.test/**.path' '~/.corp'
        put include.path '~/.absent'
        put credential.helper '!echo password={SECRET}'; put http.extraHeader 'Authorization: {SECRET}'
        put url.https://x:{SECRET}@github.com/.insteadOf https://github.com/; put sendemail.smtpPass {SECRET}
        put alias.deploy '!curl https://x:{SECRET}@ci.test'; put core.sshCommand 'ssh -i {SECRET}'
        put commit.gpgSign true; put user.signingKey {SECRET}"#
    ));
    let script =
        "touch a.swp; git status --short; git last; git config user.email; git config push.default
        git config --bool rerere.enabled; git commit --allow-empty -qm Unsigned";
    let output = agent.run(&[], script).run().success();
    assert_eq!(output.stdout, "Start; #1\ndev@corp.test\ncurrent\ntrue\n");
    agent
        .run(&[], "git config --list; cat /run/git/*")
        .run()
        .stdout_has("pull.rebase=true")
        .never_shows(SECRET);
}

#[test]
fn an_ssh_remote_is_fetched_over_https_with_the_token() {
    requires_clients!(root, "git");
    let github = GitHub::start();
    github.add_repository("octo/app");
    let agent = start_offline(Agent::for_developer().upstream(&github));
    make_repository(&agent);
    agent.sh("git remote add origin git@github.com:octo/app.git; git remote add long ssh://git@github.com/octo/app.git");
    let fetch =
        agent.run(&["--provider", "github"], "git fetch --all && git show origin/main:README.md");
    fetch.env("GITHUB_TOKEN", github.token()).run().success().stdout_has("# octo/app");
    assert_eq!(agent.sh("git remote get-url origin"), "git@github.com:octo/app.git\n");
}
