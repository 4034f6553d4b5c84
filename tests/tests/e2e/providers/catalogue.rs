//! The built-in profiles, and the commands that manage profiles.

use keyfence_provider::profile::builtin;
use keyfence_tests::{Agent, Mock, User, keyfence, requires};

use crate::support::{CURL, SECRET, Scene, key_checker};

#[test]
fn types_and_profiles_can_be_read_without_an_agent() {
    requires!(root);
    // Root would start an agent, to ask it for the registered profiles too.
    let keyfence = |arguments: &[&str]| keyfence(arguments).user(&User::NOBODY);
    keyfence(&["provider", "types"]).run().success().stdout_has("SOURCE CONTROL\n    github");
    let profile = keyfence(&["provider", "export-profile", "github"]).run().success().stdout;
    let lint = |text: String| keyfence(&["provider", "lint-profile", "-"]).stdin(text).run();
    lint(format!("\u{feff}{}", profile.replace('\n', "\r\n"))).success().stdout_has("is valid");
    lint(profile.replace("env_vars", "env_var")).failure().stderr_has("did you mean `env_vars`");
}

#[test]
fn a_profile_is_its_owners_unless_shared_and_stays_while_it_is_used() {
    requires!(root);
    let agent = Agent::builder().config("group: '65534'").start();
    let as_nobody = |command: &str| agent.keyfence_as(&User::NOBODY, command.split(' ')).run();
    let copy = |text: String| agent.file("copy.yaml", text.replace("id: gitlab", "id: forge"));
    let file = copy(agent.ok("provider export-profile gitlab").stdout);
    agent.ok(&format!("provider register-profile {file}"));
    let exported =
        agent.ok("provider export-profile forge").stdout_has("protected_branches").stdout;
    agent.register_profile(&exported);
    assert_eq!(agent.ok("provider export-profile forge").stdout, exported);
    as_nobody("provider types").success().never_shows("forge");

    agent.ok("provider create --type forge --no-verify --credential GITLAB_TOKEN=glpat-12345678");
    agent.keyfence(["provider", "remove-profile", "forge"]).run().failure().stderr_has("forge");
    agent.ok("provider delete forge");
    agent.ok("provider remove-profile forge");
    agent.ok("provider types").never_shows("forge");

    as_nobody(&format!("provider register-profile --shared {file}")).failure().stderr_has("root");
    agent.ok(&format!("provider register-profile --shared {file}"));
    as_nobody("provider types").success().stdout_has("forge");
}

#[test]
fn only_awss_domain_and_the_hubs_interpreter_are_risks_at_launch() {
    requires!(root);
    let agent = Agent::start();
    let mut risky = Vec::new();
    for profile in builtin::all() {
        let id = profile.id.as_str();
        let usual =
            profile.credentials.iter().filter(|it| it.claim.is_none() && !it.self_hosted_only);
        let given = usual.map(|credential| format!(" --credential {}={SECRET}", credential.key()));
        let region = profile.region_setting.iter().map(|key| format!(" --config {key}=eu-west-1"));
        let options = String::from_iter(given.chain(region));
        agent.ok(&format!("provider create --type {id} --no-verify{options}"));
        let launch = agent.sandbox(["--provider", id, "--quiet"], ["true"]).run().success();
        if !launch.stderr.is_empty() {
            risky.push((id, launch.stderr));
        }
    }
    let [("aws", domain), ("huggingface", python)] = &risky[..] else { panic!("{risky:#?}") };
    assert!(domain.contains("wildcard") && python.contains("interpreter"), "{risky:#?}");
}

#[test]
fn the_messaging_profiles_put_each_token_where_its_service_wants_it() {
    requires!(root, CURL);
    let mock = Mock::tls(["slack.com", "discord.com", "api.telegram.org"]).start();
    let agent = Agent::builder().upstream(&mock).start();
    for id in ["slack", "discord", "telegram"] {
        agent.ok(&format!(
            "provider create --type {id} --no-verify --credential bot_token={id}-0123"
        ));
    }
    agent.idle_sandbox("dev", &["--provider", "slack,discord,telegram"]);
    let script = r#"set -e; echo $SLACK_BOT_TOKEN
        curl -fsS https://slack.com/api/auth.test -H "Authorization: Bearer $SLACK_BOT_TOKEN"
        curl -fsS https://discord.com/api/v10/users/@me -H "Authorization: Bot $DISCORD_TOKEN"
        curl -fsS https://api.telegram.org/bot$TELEGRAM_BOT_TOKEN/getMe"#;
    agent.shell("dev", script).run().success().stdout_has("xoxb-OPENSHELL-RESOLVE-ENV-SLACK_BOT");
    let [slack, discord, telegram] = &mock.requests()[..] else { panic!("three were sent") };
    assert_eq!(slack.header("authorization"), Some("Bearer slack-0123"));
    assert_eq!(discord.header("authorization"), Some("Bot discord-0123"));
    assert_eq!(telegram.path(), "/bottelegram-0123/getMe");
}

#[test]
fn a_profile_that_would_be_stored_as_more_than_can_be_read_back_is_refused() {
    requires!(root);
    let agent = Agent::start();
    let swelling = format!(
        "id: big\nendpoints: [{{host: a.test, port: 1}}]\nannotations: {{a: &a {}, b: *a, c: *a, d: *a, e: *a}}",
        "x".repeat(1 << 20)
    );
    let file = agent.file("big.yaml", swelling);
    agent.keyfence(["provider", "register-profile", &file]).run().failure().stderr_has("4 MiB");
}

#[test]
fn a_binary_is_added_to_one_provider_and_taken_away_from_the_next_request() {
    requires!(root, CURL);
    let api = key_checker();
    let mut agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider("/usr/bin/git");
    agent.ok(&format!("provider create --type api --name other --credential token={SECRET}"));
    agent.idle_sandbox("dev", &["--provider", "api"]);
    agent.idle_sandbox("second", &["--provider", "other"]);
    let call = |agent: &Agent, sandbox| agent.curl(sandbox, &["https://api.test/"]);
    call(&agent, "dev").refused(403, "binary_not_allowed");

    agent.ok(&format!("provider update api --binary {CURL} --binary /opt/*/tool"));
    assert_eq!(call(&agent, "dev").ok(), "key");
    call(&agent, "second").refused(403, "binary_not_allowed");
    agent.ok("provider get api").stdout_has(CURL);
    for (mistake, cause) in [
        ("--binary curl", "give its path"),
        ("--binary /a:b", "has a colon"),
        ("--binary ~ada/tool", "cannot be used"),
        ("--remove-binary /usr/bin/git", "not among the binaries that were added"),
        ("--binary /a --credential token=new", "an update of their own"),
    ] {
        let update = agent.keyfence(["provider", "update", "api"]).args(mistake.split(' '));
        update.run().failure().stderr_has(cause);
    }
    agent.stop();
    agent.restart();
    assert_eq!(call(&agent, "dev").ok(), "key");

    agent.ok(&format!("provider update api --remove-binary {CURL}"));
    call(&agent, "dev").refused(403, "binary_not_allowed");
}
