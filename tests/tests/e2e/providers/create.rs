//! Where a provider's secret comes from, and what verifying it says.

use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, Certificate, Command, GitHub, Mock, keyfence_binary, requires};
use serde_json::json;

use crate::support::{CURL, PYTHON, SECRET, Scene};

/// Runs its arguments on a terminal, and types its input once the terminal has stopped echoing.
const TYPIST: &str = "
import os, pty, select, sys, termios
child, terminal = pty.fork()
if not child:
    os.execv(sys.argv[1], sys.argv[1:])
while termios.tcgetattr(terminal)[3] & termios.ECHO:
    if select.select([terminal], [], [], 0.01)[0]:
        os.write(1, os.read(terminal, 4096))
os.write(terminal, sys.stdin.buffer.read())
try:
    while os.write(1, os.read(terminal, 4096)):
        pass
except OSError:
    pass
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
";

fn create(agent: &Agent, kind: &str, name: &str) -> Command {
    agent.keyfence(["provider", "create", "--type", kind, "--name", name])
}

#[test]
fn a_secret_comes_from_a_variable_a_file_standard_input_a_prompt_or_gh() {
    requires!(root, PYTHON, "gh");
    let github = GitHub::start();
    let (agent, token) = (Agent::builder().upstream(&github).start(), github.token());
    let create = |name| create(&agent, "github", name);
    let file = agent.file("token.txt", format!("\u{feff}{token}\r\n"));
    let login = format!("github.com:\n  user: octocat\n  oauth_token: {token}\n");
    agent.file("home/.config/gh/hosts.yml", login);
    let typed = Command::new(PYTHON).args(["-c", TYPIST]).arg(keyfence_binary());
    let typed = typed.args(["provider", "create", "--type", "github", "--name", "typed"]);

    for command in [
        create("variable").args(["--credential", "GH_TOKEN"]).env("GH_TOKEN", &token),
        create("existing").arg("--from-existing").env("GITHUB_TOKEN", &token),
        create("file").args(["--credential-file", &format!("api_token={file}")]),
        create("piped").args(["--credential-file", "GITHUB_TOKEN=-"]).stdin(format!("{token}\n")),
        create("saved").arg("--from-existing").env("HOME", agent.folder().join("home")),
        typed.env("KEYFENCE_HOME", agent.home()).stdin(format!("{token}\n")),
    ] {
        let summary = command.run().success().never_shows(&token).stdout_has("(verified)");
        summary.stdout_has("api.github.com:443").stdout_has(GitHub::SCOPES);
    }
    agent.ok("provider get typed").stdout_has(GitHub::SCOPES).never_shows(&token);
    agent.ok("provider list --output json").never_shows(&token);

    let bare = || create("none").arg("--from-existing").env("HOME", agent.workdir());
    bare().run().failure().stderr_has("GITHUB_TOKEN").never_shows("sudo");
    let under_sudo = bare().env("SUDO_UID", "65534").env("SUDO_GID", "65534");
    under_sudo.env("SUDO_USER", "nobody").run().failure().stderr_has("sudo -E");
    create("slip").args(["--credential", &token]).run().failure().never_shows(&token);
    assert!(!agent.output().contains(&token));
}

#[test]
fn a_types_name_makes_a_provider_on_the_spot() {
    requires!(root, "gh");
    let github = GitHub::start();
    let agent = Agent::builder().upstream(&github).start();
    let run = || agent.sandbox(["--provider", "github"], ["gh", "api", "user"]);
    run().env("GITHUB_TOKEN", "ghp_revoked").run().failure().stderr_has("401");
    let first = run().env("GITHUB_TOKEN", github.token()).run().success();
    first.stdout_has(GitHub::LOGIN).stderr_has("created provider 'github'");
    run().run().success().stdout_has(GitHub::LOGIN).never_shows("created provider");
}

#[test]
fn verification_tells_a_bad_key_from_a_failing_service_and_then_stores_nothing() {
    requires!(root);
    // It answers with the status that the key names.
    let anthropic = Mock::tls(["api.anthropic.com"]).respond(|request| {
        let key = request.header("x-api-key").unwrap();
        let error = json!({ "error": { "message": format!("model: unknown, said {key}") } });
        reply::json(key.rsplit('-').next().unwrap().parse().unwrap(), &error)
    });
    let impostor = Mock::tls(["api.openai.com"]).certificate(Certificate::Untrusted).start();
    let agent = Agent::builder().upstream(&anthropic).upstream(&impostor).start();
    let attempt = |kind, status: &str| {
        let key = format!("api_key={SECRET}-{status}");
        create(&agent, kind, status).args(["--credential", &key]).run().never_shows(SECRET)
    };
    for status in ["401", "403"] {
        let refusal = attempt("anthropic", status).failure().stderr_has("keyfence: Verifying");
        refusal.stderr_has("\n    - Verify the API key is correct");
    }
    attempt("anthropic", "503").failure().stderr_has("the key itself may be fine");
    attempt("openai", "200").failure().stderr_has("unreachable").stderr_has("may be fine");
    assert!(impostor.requests().is_empty());
    assert_eq!(agent.ok("provider list --output json").json(), json!([]));

    attempt("anthropic", "200").success().stdout_has("verification passed (200 OK)");
    attempt("anthropic", "404").success().stdout_has("the key was accepted");
    assert_eq!(anthropic.last_request().header("anthropic-version"), Some("2023-06-01"));
}

#[test]
fn a_self_hosted_provider_takes_its_rules_and_its_secret_to_that_server_alone() {
    requires!(root, CURL, "gh");
    let server =
        Mock::tls(["ghe.test", "api.github.com"]).respond(|_| reply::json(200, &json!({})));
    let agent = Agent::builder().upstream(&server).start();
    let options = ["--config", "host=ghe.test", "--credential", "GITHUB_TOKEN"];
    create(&agent, "github", "corp").args(options).env("GITHUB_TOKEN", SECRET).run().success();
    assert_eq!(server.last_request().path(), "/api/v3/user");
    agent.idle_sandbox("dev", &["--provider", "corp"]);

    agent.shell("dev", "gh api repos/acme/site").run().success();
    assert!(server.last_request().mentions(SECRET));
    let review = agent.shell("dev", "gh api -X POST repos/acme/site/pulls/1/reviews").run();
    review.failure().stdout_has("denied_by_rule");
    agent.shell("dev", "gh api --hostname github.com user").run().failure();
    assert!(server.requests().iter().all(|request| request.authority() == Some("ghe.test")));
}
