//! A developer's first day, typed into a terminal just as the README has it.

use keyfence_tests::{Agent, GitHub, Mock, eventually, requires_clients};

use super::installs::{self, CLAUDE, NVM_NODE, RUSTUP, package};
use super::models::{ANSWER, anthropic};
use super::registries;
use super::tmux::Tmux;
use crate::daily::start_offline;
use crate::support::{Developer, SECRET, Scene};

const README: &str = include_str!("../../../../../README.md");

/// A repository with a Node, a Python and a Rust part, each with a dependency and a test. Its settings
/// let Claude Code run commands without asking.
const PROJECT: &str = r#"
git config --global user.name 'The Developer'; git config --global user.email dev@example.com
git init -q; git remote add origin git@github.com:acme/app.git; mkdir -p web api core/src
printf 'node_modules\n.venv\ntarget\n__pycache__\n' >.gitignore
echo '{"dependencies": {"@demo/greeting": "1.0.0"}, "scripts": {"test": "node --test"}}' >web/package.json
echo 'require("@demo/greeting")' >web/web.test.js
echo greeting >api/requirements.txt
printf 'import unittest, greeting\nclass T(unittest.TestCase):\n  def test(self): pass\n' >api/test_api.py
~/.pyenv/versions/3/bin/python3 -m venv api/.venv
printf '[package]\nname = "app"\nedition = "2021"\n[dependencies]\ngreeting = "1"\n' >core/Cargo.toml
echo 'use greeting as _; #[test] fn builds() {}' >core/src/lib.rs
mkdir .claude; echo '{"permissions": {"defaultMode": "default", "allow": ["Bash"]}}' >.claude/settings.json
git add -A; git commit -qm Start
echo "token = \"$CRATES_TOKEN\"" >~/.cargo/credentials.toml
"#;

/// What the model has Claude Code do.
const WORK: &str = "(cd web && npm install && npm test) \
    && (cd api && .venv/bin/pip install -r requirements.txt && .venv/bin/python -m unittest) \
    && (cd core && cargo test) && git add -A && git commit -m 'Lock the dependencies' \
    && gh api user && env && cat ~/.claude.json && ls -a $RUSTUP_HOME/../.cargo && echo all-$((1 + 2))-passed";

/// The README's commands that have not been typed yet.
struct Readme(Vec<&'static str>);

impl Readme {
    fn new() -> Self {
        let lines = README.split("```").skip(1).step_by(2).flat_map(str::lines);
        let commands =
            lines.map(|line| line.split(" #").next().unwrap().trim_start_matches("$ ").trim());
        Self(
            commands
                .filter(|line| line.trim_start_matches("sudo ").starts_with("keyfence "))
                .collect(),
        )
    }

    #[track_caller]
    fn take(&mut self, start: &str) -> &'static str {
        let found = self.0.iter().position(|line| line.starts_with(start));
        self.0.remove(found.unwrap_or_else(|| panic!("the README has no `{start}`")))
    }
}

#[test]
fn claude_code_installs_tests_commits_and_calls_gh_with_no_flag_and_no_secret() {
    requires_clients!(root, "tmux", "sudo", "gh", "npm", "cc", RUSTUP, package(CLAUDE));
    let api = Mock::tls(["api.anthropic.com"]).respond(|request| anthropic(request, WORK));
    let (github, docs) = (GitHub::start(), Mock::tls(["docs.rs"]).start());
    let registries = [registries::npm(), registries::pypi(), registries::crates()];
    let builder = Agent::for_developer().upstream(&api).upstream(&github).upstream(&docs);
    let agent = start_offline(registries.iter().fold(builder, |all, each| all.upstream(each)));
    installs::nvm(&agent);
    installs::pyenv(&agent);
    installs::rustup(&agent);
    installs::npm_global(&agent, ".npm-global", CLAUDE);
    agent.on_host("sh").args(["-ec", PROJECT]).env("CRATES_TOKEN", SECRET).run().success();

    let path = installs::search_path(
        &agent,
        &[".npm-global/bin", ".cargo/bin", &format!("{NVM_NODE}/bin")],
    );
    let terminal = agent.on_host("tmux").env("PATH", path).env("ANTHROPIC_API_KEY", SECRET);
    let tmux = Tmux::start_from(&agent, terminal.env("GITHUB_TOKEN", github.token()));
    let mut readme = Readme::new();
    agent.sh(readme.take("sudo keyfence doctor"));

    tmux.enter(readme.take("keyfence run claude"));
    tmux.shows("Write that file and trust it? [Y/n]");
    tmux.enter("");
    tmux.shows("Claude Code v");
    tmux.run(&["send-keys", "-l", "Get it all passing"]);
    tmux.shows("Get it all passing");
    tmux.press("Enter");
    // Each step has the rig's patience to itself.
    for made in ["web/package-lock.json", "api/__pycache__", "core/Cargo.lock"] {
        eventually(made, || agent.workdir().join(made).exists() || tmux.screen().contains(ANSWER));
    }
    tmux.shows(ANSWER);

    let result =
        api.requests().into_iter().rfind(|request| request.mentions("\"tool_result\"")).unwrap();
    let text = result.text();
    for expected in
        ["all-3-passed", "hello from npm", "hello from pypi", "test builds ... ok", GitHub::LOGIN]
    {
        assert!(
            text.contains(expected),
            "{expected} is missing from {}",
            &text[text.find("\"tool_result\"").unwrap()..]
        );
    }
    assert!(result.mentions(SECRET));
    for secret in [SECRET, &github.token(), "credentials.toml"] {
        assert!(!text.contains(secret), "{secret} was inside");
    }
    assert_eq!(agent.sh("git log -1 --format='%an: %s'"), "The Developer: Lock the dependencies\n");
    assert_eq!(agent.ok("logs --denied").stdout, "");

    // From another terminal, after a refusal.
    agent.curl("project", &["https://docs.rs/"]).refused(403, "destination_not_allowed");
    assert!(agent.sh(readme.take("keyfence logs")).contains("docs.rs"));
    let drafts = agent.sh(readme.take("keyfence rule get"));
    let id = drafts.lines().nth(1).unwrap().split(' ').next().unwrap();
    agent.sh(&readme.take("keyfence rule approve").replace("ID", id));
    agent.curl("project", &["https://docs.rs/"]).ok();
    agent.sh("keyfence provider detach --provider npm");
    agent.sh(readme.take("keyfence provider attach"));
    agent.shell("project", "npm view @demo/greeting version").run().success().stdout_has("1.0.0");
    agent.ok("sandbox delete");

    assert!(
        agent
            .sh(readme.take("keyfence run --dry-run"))
            .contains("--provider claude,github:contribute,cargo,npm,pypi")
    );
    assert!(agent.sh(readme.take("keyfence sandbox create")).contains(GitHub::LOGIN));
    assert_eq!(readme.0, [""; 0], "the README has commands that no test types");
}
