//! What `run` chooses, and what it tells its user.

use std::os::unix::fs::MetadataExt;

use keyfence_tests::{Agent, Mock, mock::reply, requires_clients};
use serde_json::json;

use super::make_repository;
use crate::clients::tools::tmux::Tmux;
use crate::daily::start_offline;
use crate::support::{Developer, SECRET, Scene};

#[test]
fn each_project_keeps_a_home_that_can_be_listed_and_cleared() {
    requires_clients!(root, "git", "sudo");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    agent.sh("mkdir ~/other");
    let [member, sudo] =
        agent.both_ways(&["run", "sh", "-c", "echo line >>~/history; cat ~/history"]);
    assert_eq!(sudo.run().success().stdout, "line\n");
    assert_eq!(
        member.clone().current_dir(agent.workdir().join("src")).run().stdout,
        "line\nline\n"
    );
    assert_eq!(member.current_dir(agent.account().home().join("other")).run().stdout, "line\n");
    assert_eq!(agent.sh("git status --short --ignored; find ~ -user root"), "");

    let listed = agent.ok("home list --output json").json();
    assert_eq!(
        (listed.as_array().unwrap().len(), listed[1]["project"].as_str()),
        (2, agent.workdir().to_str())
    );
    agent.ok("run --detach sleep 3600").stdout_has("project");
    agent.ok("run --detach sleep 3600").stdout_has("project-2");
    agent.shell("project", "mkdir -p ~/cache/module; chmod -R a-w ~/cache").run().success();
    agent.keyfence(["home", "clear"]).run().failure().stderr_has("sandbox 'project' is using");
    agent.ok("sandbox delete project project-2");
    agent.ok("logs").stdout_has("project");
    agent.ok("home clear");
    agent.ok("home list").stdout_has("home/other").never_shows("home/project");
    agent.run(&[], "test -e ~/history").run().failure();
    agent.ok("home clear --all");
    assert_eq!(agent.ok("home list --output json").stdout, "[]\n");
}

#[test]
fn a_folder_that_is_no_project_is_refused() {
    requires_clients!(root);
    let agent = Agent::for_developer().start();
    for folder in ["/tmp".as_ref(), "/var/tmp".as_ref(), "/".as_ref(), agent.account().home()] {
        let run = agent.run(&[], "echo started").current_dir(folder).run();
        run.exit_code(125).stderr_has("start from a folder within it").never_shows("started");
    }
    agent
        .sandbox([], ["true"])
        .current_dir("/tmp")
        .run()
        .success()
        .stderr_has("what it writes there is lost");

    agent.sh("mkdir -p ~/.config/gh ~/.config/editor; touch ~/.config/gh/hosts.yml; git init -q ~/.config");
    let settings = agent.account().home().join(".config");
    agent
        .run(&[], "true")
        .current_dir(&settings)
        .run()
        .exit_code(125)
        .stderr_has("secrets are kept");
    let editor = agent.run(&[], "ls -A ..").current_dir(settings.join("editor")).run();
    assert_eq!(editor.stderr_has("stays outside").stdout, "editor\n");

    let within = tempfile::tempdir_in("/tmp").unwrap();
    let user = agent.account().user();
    std::os::unix::fs::chown(&within, Some(user.uid), Some(user.gid)).unwrap();
    agent.run(&[], "echo kept >output").current_dir(&within).run().success();
    assert_eq!(within.path().join("output").metadata().unwrap().uid(), user.uid);
}

#[test]
fn an_agents_provider_is_a_stored_one_else_the_key_else_the_login() {
    requires_clients!(root, "sudo");
    let agent = start_offline(Agent::for_developer());
    let chosen = |key: &str| {
        let dry_runs =
            agent.both_ways(&["run", "--dry-run", "--output", "json", "claude", "--help"]);
        let [member, sudo] = dry_runs.map(|run| {
            run.env("ANTHROPIC_API_KEY", key).run().success().never_shows(SECRET).json()
        });
        assert_eq!(member, sudo);
        member["providers"].to_string()
    };
    let nothing = agent.keyfence(["run", "claude"]).run().exit_code(125);
    nothing.stderr_has("set $ANTHROPIC_API_KEY").stderr_has("--type claude-sso --login");
    agent.sh(r#"mkdir ~/.claude; echo '{"claudeAiOauth": {"refreshToken": "r"}}' >~/.claude/.credentials.json"#);
    assert_eq!(chosen(""), r#"["claude-sso"]"#);
    assert_eq!(chosen(SECRET), r#"["claude"]"#);
    // None of that has made anything.
    assert_eq!(agent.ok("provider list --output json").stdout, "[]\n");
    assert_eq!(agent.ok("home list --output json").stdout, "[]\n");

    let store = |name| {
        agent.ok(&format!("provider create --type claude --name {name} --no-verify --credential ANTHROPIC_API_KEY=k"))
    };
    store("work");
    assert_eq!(chosen(SECRET), r#"["work"]"#);
    store("play");
    agent.keyfence(["run", "claude"]).run().exit_code(125).stderr_has("--provider: play, work");
    agent.ok("run --dry-run --provider play claude").stdout_has("--provider play --with");
}

#[test]
fn the_dry_run_prints_a_create_command_that_does_the_same() {
    requires_clients!(root, "git");
    let agent = Agent::for_developer().start();
    make_repository(&agent);
    let script = "git config user.name; cat ~/note; echo \"it's $MODE\"";
    agent.run(&[], "echo kept >~/note").run().success();
    let in_subfolder = |command: keyfence_tests::Command| {
        command.current_dir(agent.workdir().join("src")).run().success().stdout
    };
    let printed = in_subfolder(agent.run(&["--dry-run", "--env", "MODE=a b"], script));
    assert!(
        printed.starts_with("keyfence sandbox create --with repository,git,toolchains,home,"),
        "{printed}"
    );
    assert_eq!(
        in_subfolder(agent.on_host("sh").args(["-c", &printed])),
        "The Developer\nkept\nit's a b\n"
    );
}

#[test]
fn the_terminals_identity_and_description_pass_through() {
    requires_clients!(root, "tic", "tput");
    let agent = Agent::for_developer().start();
    agent.sh("echo 'newterm|a new terminal, colors#4242,' | tic -o ~/.terminfo -");
    agent.idle_sandbox("dev", &[]);
    let script = "tput colors; echo $TERM_PROGRAM";
    for command in [agent.run(&[], script), agent.shell("dev", script)] {
        assert_eq!(
            command.env("TERM", "newterm").env("TERM_PROGRAM", "NewTerm").run().stdout,
            "4242\nNewTerm\n"
        );
    }
}

#[test]
fn a_failure_over_a_path_names_it_and_the_flag_unless_it_is_private() {
    requires_clients!(root);
    let agent = Agent::for_developer().start();
    agent.sh("mkdir ~/data ~/.ssh; touch ~/data/file ~/data/'a b' ~/.ssh/key");
    let home = agent.account().home().display();
    let fails = |options: &[&str], script: &str| agent.run(options, script).run().failure();
    fails(&[], "cat ../data/file").stderr_has(&format!("add --read {home}/data/file"));
    fails(&[], "ls '../data/a b'").stderr_has(&format!("add --read '{home}/data/a b'"));
    fails(&["--read", "../data"], "touch ../data/new")
        .stderr_has(&format!("add --write {home}/data\n"));
    fails(&[], "touch ../data/new").stderr_has(&format!("add --write {home}/data\n"));
    for script in ["cat ../.ssh/key", "cat ../absent", "touch ../new", "touch /usr/new"] {
        fails(&[], script).never_shows("add --");
    }
    agent.run(&[], "cat ../data/file; true").run().success().never_shows("add --");
}

#[test]
fn under_sudo_all_that_is_kept_and_put_back_is_the_users() {
    requires_clients!(root, "git", "sudo");
    let agent = Agent::for_developer().start();
    super::make_repository(&agent);
    for words in [&["run", "rm", "-r", "src"][..], &["undo", "--yes"]] {
        let [_, sudo] = agent.both_ways(words);
        sudo.run().success();
    }
    assert_eq!(agent.sh("cat src/file; find ~ -user root"), "text\n");
}

#[test]
fn with_no_key_or_login_run_offers_to_log_in_and_then_starts_the_agent() {
    requires_clients!(root, "tmux", "curl");
    let tokens = json!({"access_token": SECRET, "refresh_token": "refresh", "token_type": "Bearer", "expires_in": 28_800});
    let issuer = Mock::tls(["platform.claude.com", "api.anthropic.com"])
        .respond(move |_| reply::json(200, &tokens));
    let agent = Agent::for_developer().upstream(&issuer).start();
    agent.sh("printf '#!/bin/sh\\necho started with $CLAUDE_CODE_OAUTH_TOKEN\\n' >claude; chmod +x claude");
    let tmux = Tmux::start(&agent);
    tmux.enter("keyfence run ./claude");
    tmux.shows("2. Log in: Claude Code with a Claude login");
    tmux.shows("Which one?");
    tmux.enter("2");
    tmux.shows("https://claude.ai/oauth/authorize?");

    // The browser comes back as RFC 6749 says.
    let screen = tmux.run(&["capture-pane", "-pJ"]);
    let address = screen.split_whitespace().find(|word| word.starts_with("https://claude.ai"));
    let asked = url::Url::parse(address.unwrap()).unwrap();
    let parameter = |name: &str| asked.query_pairs().find(|(key, _)| key == name).unwrap().1;
    let callback =
        format!("{}?code=granted&state={}", parameter("redirect_uri"), parameter("state"));
    agent.on_host("curl").args(["-sS", &callback]).run().success().stdout_has("You are logged in");
    tmux.shows("started with ");
    assert!(issuer.requests()[0].mentions("granted") && !tmux.screen().contains(SECRET));
    assert_eq!(agent.ok("provider list -o json").json()[0]["type"], "claude-sso");
}
