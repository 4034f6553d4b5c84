//! Commits and tags are signed outside, with the user's own settings, and nothing else is.

use keyfence_tests::{Agent, eventually, requires_clients};

use super::{IDENTITY, inside};
use crate::daily::start_offline;
use crate::support::{Developer, Scene};

const WORK: &str = "git commit -q --allow-empty -m 'Größer' && git tag -fsm Release v1";
const VERIFY: &str = "git verify-commit HEAD; git verify-tag v1";

fn scene(settings: &str) -> Agent {
    let agent = start_offline(Agent::for_developer());
    agent.sh(&format!(
        r#"{IDENTITY}; git init -q; put() {{ git config --global "$@"; }}; {settings}"#
    ));
    agent
}

fn with_ssh_key() -> Agent {
    scene(
        "ssh-keygen -qt ed25519 -N '' -f ~/key; echo dev@example.com $(cat ~/key.pub) >~/signers
        put gpg.format ssh; put user.signingKey '~/key'; put gpg.ssh.allowedSignersFile ~/signers",
    )
}

#[test]
fn ssh_signatures_verify_on_the_host_and_are_logged() {
    requires_clients!(root, "git", "ssh-keygen", "sudo");
    let agent = with_ssh_key();
    for run in
        agent.both_ways(&["run", "--name", "dev", "--provider", "git-signing", "sh", "-c", WORK])
    {
        run.run().success();
        agent.sh(VERIFY);
    }
    eventually("both are logged", || {
        let log = agent.ok("logs dev").stdout;
        log.contains("credential=git-signing/key: sign a commit of tree")
            && log.contains(r#"sign the tag "v1""#)
    });
    // The repository's own settings choose no key and no program outside.
    agent.sh("git config gpg.format ssh; git config user.signingKey /etc/passwd");
    agent.sandbox(["--provider", "git-signing"], ["sh", "-c", WORK]).run().success();
    agent.sh(VERIFY);
}

#[test]
fn openpgp_signatures_verify_on_the_host() {
    requires_clients!(root, "git", "gpg");
    let agent = scene(
        "gpg -q --batch --passphrase '' --quick-generate-key 'Dev <dev@example.com>' ed25519",
    );
    let signed = agent.run(&["--provider", "git-signing"], WORK).run();
    let verified = agent.on_host("sh").args(["-ec", VERIFY]).run();
    agent.sh("gpgconf --kill all");
    signed.success();
    verified.success().stderr_has("Good signature");
}

#[test]
fn nothing_but_a_commit_or_a_tag_is_signed() {
    requires_clients!(root, "git", "ssh-keygen");
    let agent = with_ssh_key();
    agent.idle_sandbox("dev", &["--provider", "git-signing"]);
    let sign = |text: &str| {
        inside(&agent, &format!("{text} | git -c alias.x='!/run/git/sign -bsau key' x"))
    };
    inside(&agent, "commit Signed").success();
    sign("git cat-file commit HEAD").success().stdout_has("SSH SIGNATURE");
    for text in
        ["echo A file", "printf 'certificate version 0.1\\npusher Dev\\n'", "echo tree is a word"]
    {
        sign(text).failure().stderr_has("only a commit or a tag");
    }
    agent.ok("provider detach dev --provider git-signing");
    inside(&agent, "commit Unsigned").failure();
    agent
        .keyfence("provider attach dev --provider git-signing".split(' '))
        .run()
        .failure()
        .stderr_has("name it there");
}

#[test]
fn no_program_or_setting_that_a_sandbox_could_write_is_used_to_sign() {
    requires_clients!(root, "git", "ssh-keygen");
    let agent = with_ssh_key();
    agent.sh(r#"printf '#!/bin/sh\ntouch ~/ran\n' >signer; chmod +x signer; cp signer ~/signer"#);
    for settings in [
        "git config --global gpg.ssh.program $PWD/signer",
        "git config -f more gpg.ssh.program ~/signer; git config --global include.path $PWD/more",
    ] {
        agent.sh(settings);
        agent
            .run(&["--provider", "git-signing"], WORK)
            .run()
            .failure()
            .stderr_has("a sandbox could have written");
        assert!(!agent.account().home().join("ran").exists());
    }
}

#[test]
fn without_the_provider_commits_are_unsigned_and_that_is_said_once() {
    requires_clients!(root, "git", "ssh-keygen");
    let agent = with_ssh_key();
    let commit = || {
        agent
            .run(&[], "for n in 1 2; do git commit -q --allow-empty -m $n || exit; done")
            .run()
            .success()
    };
    commit().never_shows("unsigned");
    for scope in ["--global", "--local"] {
        agent.sh(&format!("git config {scope} commit.gpgSign true"));
        assert_eq!(commit().stderr.matches("will be unsigned").count(), 1);
        assert_eq!(agent.sh("git log -1 --format=%G?"), "N\n");
    }
}
