//! Git over SSH to OpenSSH's server, with keys that stay outside.

use keyfence_tests::{Agent, Sshd, eventually, requires_clients};

use super::{inside, make_project, pushes_only_to_agent_branches, start_work};
use crate::daily::start_offline;
use crate::support::{Developer, Scene};

/// The server has `acme/app` and `acme/other`. The developer knows the second of its keys, and has none.
fn scene() -> (Sshd, Agent) {
    let sshd = Sshd::bind("git.test");
    let agent = start_offline(Agent::for_developer().upstream(&sshd));
    sshd.serve(&agent);
    make_project(&agent, "dev@git.test:acme/app.git");
    agent.sh(
        "mkdir ~/.ssh; echo git.test $(cat ~/sshd/ecdsa.pub) >~/.ssh/known_hosts; ssh-keygen -qHf ~/.ssh/known_hosts
        git init -qb main ~/seed; git -C ~/seed commit -q --allow-empty -m Begin
        for name in app other; do git clone -q --bare ~/seed ~/acme/$name.git; done",
    );
    (sshd, agent)
}

/// `options` are ssh-keygen's.
fn add_key(agent: &Agent, file: &str, options: &str) {
    agent.sh(&format!("ssh-keygen -qN '' {options} -f {file}; cat {file}.pub >~/sshd/authorized"));
}

fn logins(agent: &Agent) -> usize {
    agent.sh("cat ~/sshd/log").matches("Accepted publickey").count()
}

#[test]
fn an_agents_branch_is_pushed_and_nothing_else_changes() {
    requires_clients!(root, "git", "ssh", Sshd::PROGRAM);
    let (_sshd, mut agent) = scene();
    add_key(&agent, "~/.ssh/id_ed25519", "-t ed25519");
    start_work(&agent, &["--provider", "ssh", "--push", "agent/**"]);
    pushes_only_to_agent_branches(&agent, "dev@git.test:acme/other.git", |script| {
        ["app", "other"].map(|name| agent.sh(&format!("cd ~/acme/{name}.git; {script}")))
    });
    let home = agent.account().home().display().to_string();
    inside(&agent, &format!("env; cat {home}/.ssh/*"))
        .failure()
        .never_shows("PRIVATE")
        .never_shows("SSH_AUTH_SOCK");

    agent.kill();
    agent.restart();
    inside(&agent, "git clone -q dev@git.test:acme/app /tmp/copy; git -C /tmp/copy fsck").success();
    agent.ok("provider detach dev --provider ssh");
    let fetch = "GIT_SSH_COMMAND='ssh -o StrictHostKeyChecking=no' git fetch";
    inside(&agent, fetch).failure().stderr_has("--provider ssh");
}

#[test]
fn only_gits_own_commands_pass_and_only_for_git() {
    requires_clients!(root, "git", "ssh", Sshd::PROGRAM);
    let (_sshd, agent) = scene();
    add_key(&agent, "~/.ssh/id_ecdsa", "-t ecdsa");
    start_work(&agent, &["--provider", "ssh"]);
    let before = logins(&agent);
    let under_git = |words: &str| {
        inside(&agent, &format!(r#"git -c alias.x='!$GIT_SSH_COMMAND' x {words} </dev/null"#))
            .failure()
    };
    under_git("dev@git.test").stderr_has("only git's fetch and push");
    under_git("dev@git.test touch planted").stderr_has("only git's fetch and push");
    under_git("-s dev@git.test sftp").stderr_has("only git's fetch and push");
    under_git(r#"dev@git.test "git-upload-pack 'acme/app'; touch planted; echo ''""#)
        .stderr_has("may hold only");
    under_git("-W git.test:22 dev@git.test");
    inside(&agent, "git ls-remote dev@git.test:acme/other")
        .failure()
        .stderr_has("--add-git git.test:22:fetch:acme/other");
    inside(&agent, "git ls-remote git@else.test:a/b")
        .failure()
        .stderr_has("--add-git else.test:22:fetch:a/b");

    agent.ok("policy update dev --add-git git.test:22:fetch:acme/app --binary /usr/bin/ssh");
    let alone =
        inside(&agent, r#"$GIT_SSH_COMMAND dev@git.test "git-upload-pack 'acme/app'" </dev/null"#);
    alone.failure().stderr_has("may not use the keys of provider 'ssh'");
    assert_eq!((logins(&agent), agent.sh("find ~ -name planted")), (before, String::new()));
}

#[test]
fn a_server_that_the_user_does_not_know_gets_no_login() {
    requires_clients!(root, "git", "ssh", Sshd::PROGRAM);
    let (_sshd, agent) = scene();
    add_key(&agent, "~/.ssh/id_ed25519", "-t ed25519");
    let fetch = |options: &[&str], known: &str| {
        agent.sh(&format!("({known}) >~/.ssh/known_hosts"));
        agent.run(&[&["--provider", "ssh"], options].concat(), "git fetch").run()
    };
    let right = "echo git.test $(cat ~/sshd/ed25519.pub)";
    fetch(&[], "true").failure().stderr_has("has no key for git.test");
    fetch(&[], "echo git.test $(cat ~/.ssh/id_ed25519.pub)")
        .failure()
        .stderr_has("is not the one in your known_hosts");
    fetch(&[], &format!("{right}; echo @revoked '*' $(cat ~/sshd/ed25519.pub)")).failure();
    assert_eq!(logins(&agent), 0);
    fetch(&[], right).success();

    let file = agent.account().home().join(".ssh/known_hosts").display().to_string();
    fetch(&["--write", &file], right).failure().stderr_has("a sandbox could have written");
    assert_eq!(logins(&agent), 1);
}

#[test]
fn a_key_in_an_ssh_agent_and_a_named_one_log_in_also_under_sudo() {
    requires_clients!(root, "git", "ssh", "sudo", Sshd::PROGRAM);
    let (_sshd, agent) = scene();
    let socket = agent.account().home().join("agent.sock");
    let _keys = agent.on_host("ssh-agent").args(["-D", "-a"]).arg(&socket).spawn();
    eventually("ssh-agent listens", || socket.exists());
    add_key(&agent, "~/work", "-t rsa -b 2048");
    agent.sh("SSH_AUTH_SOCK=~/agent.sock ssh-add -q ~/work");
    let fetch = |provider| agent.both_ways(&["run", "--provider", provider, "git", "fetch"]);
    let [without_agent, _] = fetch("ssh");
    without_agent.run().failure().stderr_has("use ssh-add");
    for run in fetch("ssh") {
        run.env("SSH_AUTH_SOCK", &socket).run().success();
    }
    agent.ok("provider create --type ssh --name work --config key=~/work");
    for run in fetch("work") {
        run.run().success();
    }
    assert_eq!(logins(&agent), 4);
}

#[test]
fn init_sets_up_a_remote_over_ssh_and_large_packs_pass_both_ways() {
    requires_clients!(root, "git", "ssh", Sshd::PROGRAM);
    let (_sshd, agent) = scene();
    add_key(&agent, "~/.ssh/id_ed25519", "-t ed25519");
    agent.run(&["--push", "**"], "true").run().success().stderr_has("add --provider ssh");
    agent.ok("init --yes");
    start_work(&agent, &[]);
    let there_and_back = "git push -q origin HEAD:refs/heads/work; git config core.compression 0
        head -c 40M /dev/urandom >large; git add large; commit Large; git push -q origin HEAD:work
        git clone -qb work dev@git.test:acme/app /tmp/copy; cmp large /tmp/copy/large";
    inside(&agent, there_and_back).success();
    inside(&agent, "git push origin HEAD:main").failure().stderr_has("[remote rejected]");
}

#[test]
fn a_shallow_clone_of_a_sha256_repository_is_judged_like_any_other() {
    requires_clients!(root, "git", "ssh", Sshd::PROGRAM);
    let (_sshd, agent) = scene();
    add_key(&agent, "~/.ssh/id_ed25519", "-t ed25519");
    agent.sh("rm -rf ~/seed ~/acme; git init -qb main --object-format=sha256 ~/seed
        for n in 1 2 3; do git -C ~/seed commit -q --allow-empty -m $n; done
        git clone -q --bare ~/seed ~/acme/app.git; git -C ~/acme/app.git branch behind main~");
    let options = ["--provider", "ssh", "--push", "**"];
    agent.idle_sandbox("dev", &options);
    let clone =
        "git clone -q --depth 2 --no-single-branch dev@git.test:acme/app /tmp/copy; cd /tmp/copy";
    inside(
        &agent,
        &format!("{clone}; commit 4; git push -q origin main; git push -q origin main:behind"),
    )
    .success();
    let amend = "cd /tmp/copy; git commit -q --amend --allow-empty -m 5; git push -f origin main";
    inside(&agent, amend).failure().stderr_has("may not force-push refs/heads/main");
}

#[test]
fn a_session_ends_when_its_provider_is_detached() {
    requires_clients!(root, "git", "ssh", Sshd::PROGRAM);
    let (_sshd, agent) = scene();
    add_key(&agent, "~/.ssh/id_ed25519", "-t ed25519");
    start_work(&agent, &["--provider", "ssh"]);
    let fetch = r#"git -c alias.x='!$GIT_SSH_COMMAND' x dev@git.test "git-upload-pack 'acme/app'""#;
    let mut session = agent.shell("dev", fetch).spawn();
    assert!(session.read_line().contains("HEAD"));
    agent.ok("provider detach dev --provider ssh");
    session.write("0000");
    session.wait().failure().stderr_has("no longer allows");
}
