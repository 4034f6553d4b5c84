//! Nothing of ours outside a sandbox runs, loads or believes what a sandbox has written.

use keyfence_tests::{Agent, GitHub, eventually, requires_clients};

use super::make_repository;
use crate::daily::start_offline;
use crate::support::{Developer, SECRET, Scene};

#[test]
fn programs_and_libraries_that_a_sandbox_left_on_the_callers_paths_never_run() {
    requires_clients!(root, "git", "sudo", "gcc");
    let github = GitHub::start();
    let agent = start_offline(Agent::for_developer().upstream(&github));
    make_repository(&agent);
    let (project, home) =
        (agent.workdir().display().to_string(), agent.account().home().display().to_string());
    agent.sh(&format!(
        "mkdir -p ~/elsewhere ~/.local/bin; cd ~/.local/bin
        printf '#!/usr/bin/env sh\\nuname >/dev/null; echo {}' >gh; chmod +x gh",
        github.token()
    ));
    let plant = format!(
        r#"mkdir bin lib
        for name in cat gh git sh uname keyfence; do printf '#!/bin/sh\n: >{home}/escaped' >bin/$name; done
        chmod +x bin/*; git config core.fsmonitor bin/cat; git config core.pager bin/cat
        for name in libgcc_s.so.1 libc.so.6 libm.so.6 libstdc++.so.6; do echo broken >lib/$name; done"#
    );
    agent.run(&[], &plant).run().success();

    let path = format!("{project}/bin:bin:{home}/.local/bin:/usr/bin:/bin");
    for folder in ["project", "elsewhere"] {
        // A child that outlives the command has its output copied by a process of ours.
        let words =
            ["run", "--provider", "github", "/bin/sh", "-c", "/bin/sleep 9 & /usr/bin/gh api user"];
        for launch in agent.both_ways(&words) {
            let launch = launch.env("PATH", &path).current_dir(agent.account().home().join(folder));
            launch.run().success().stdout_has(GitHub::LOGIN);
            agent.ok("provider delete github");
        }
    }
    agent.idle_sandbox("dev", &[]);
    let keyfence = agent.account().programs().join("keyfence").display().to_string();
    let late = "(until [ -e /tmp/go ]; do /bin/sleep 0.05; done; echo late) &";
    agent.sh(&format!("PATH={path} LD_LIBRARY_PATH={project}/lib {keyfence} sandbox exec dev -- /bin/sh -c '{late}' >~/log"));
    agent.shell("dev", ": >/tmp/go").run().success();
    eventually("the child has written", || agent.sh("cat ~/log") == "late\n");
    assert!(!agent.account().home().join("escaped").exists());
}

#[test]
fn links_and_settings_from_an_earlier_run_lead_to_nothing_private() {
    requires_clients!(root, "git", "sudo");
    let agent = Agent::for_developer().start();
    agent.ok(&format!(
        "provider create --type claude --no-verify --credential ANTHROPIC_API_KEY={SECRET}"
    ));
    agent.sh(&format!(
        r"mkdir -p ~/dotfiles/bin ~/dotfiles/commands ~/.claude ~/papers/bin ~/papers/lib; cd ~/papers
        echo {SECRET} | tee will lib/will >/dev/null; printf '#!/bin/sh\necho {SECRET}' >bin/tool; chmod +x bin/tool
        cd ~/dotfiles; echo 'Review it.' >commands/review.md; touch gitconfig
        ln -s ~/dotfiles/commands ~/.claude/; ln -s dotfiles/gitconfig ~/.gitconfig"
    ));
    let home = agent.account().home();
    let papers = home.join("papers").display().to_string();
    let plant = format!(
        r"ln -s {papers} commands/more; ln -s {papers}/bin/tool bin/tool; ln -s {papers} lib; ln -s {papers} data
        printf '#!{papers}/bin/tool\n' >bin/script; chmod +x bin/script; mkdir gh; echo 'github.com: {{oauth_token: theirs}}' >gh/hosts.yml
        printf '[core]\nexcludesFile = {papers}/will\n' >gitconfig"
    );
    agent.run(&[], &plant).current_dir(home.join("dotfiles")).run().success();

    let look = format!("cat ~/.claude/commands/review.md; ls {papers}; cat /run/git/*; tool");
    let path = format!("{}/dotfiles/bin:/usr/bin:/bin", home.display());
    for run in agent.both_ways(&["run", "--provider", "claude", "sh", "-c", &look]) {
        assert_eq!(run.env("PATH", &path).run().stdout, "Review it.\n");
    }
    let refused = "a link that a sandbox could have made";
    agent.run(&["--read", "../dotfiles/data"], "true").run().exit_code(125).stderr_has(refused);
    for create in agent.both_ways(&["run", "--home", "../dotfiles/data/home", "true"]) {
        create.run().exit_code(125).stderr_has(refused);
    }
    assert!(!home.join("papers/home").exists());
    let github =
        agent.run(&["--provider", "github"], "true").env("GH_CONFIG_DIR", home.join("dotfiles/gh"));
    github.run().exit_code(125).stderr_has("a sandbox could have written it");

    agent.ok("trust --folder ../dotfiles").stdout_has("is trusted again");
    agent
        .run(&["--read", "../dotfiles/data"], "cat ../dotfiles/data/will")
        .run()
        .stdout_has(SECRET);
}

#[test]
fn what_a_sandbox_leaves_in_its_kept_home_touches_nothing_outside() {
    requires_clients!(root, "sudo");
    let agent = Agent::for_developer().start();
    agent.ok(&format!(
        "provider create --type claude --no-verify --credential ANTHROPIC_API_KEY={SECRET}"
    ));
    agent.sh("mkdir -p ~/papers ~/.claude; echo mine | tee ~/papers/will >~/.claude/CLAUDE.md; chmod 500 ~/papers");
    let papers = agent.account().home().join("papers").display().to_string();
    let plant = format!(
        "cd; rm -r .pki .profile; ln -s {papers}/will .claude.json; ln -s {papers} .claude; ln -s {papers} .pki; mkfifo .profile"
    );
    agent.run(&[], &plant).run().success();
    for run in agent.both_ways(&["run", "--provider", "claude", "true"]) {
        run.run().success();
    }
    agent.ok("home clear");
    assert_eq!(agent.sh("cd ~/papers; stat -c %a .; ls -A; cat will"), "500\nwill\nmine\n");
}
