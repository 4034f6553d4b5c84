//! A login that the agent shares with a tool on the host, through the tool's file.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use keyfence_tests::{Agent, User, requires};
use serde_json::{Value, json};

use super::issuer::{
    API, HOST_ONLY, Issuer, assert_no_leak, read_json, refresh_token, register, rotate,
};
use crate::support::{CURL, Scene};

const IN_2100: u64 = 4_102_444_800_000;

fn claude_login(generation: u32, expires: u64) -> String {
    let login = json!({
        "accessToken": format!("access-token-{generation}"),
        "refreshToken": refresh_token(generation),
        "expiresAt": expires,
        "scopes": ["user:inference"],
        "subscriptionType": "max",
    });
    json!({ "claudeAiOauth": login, "mcpOAuth": {} }).to_string()
}

/// An agent with the profile `api`, and the login file that it names.
fn scene(issuer: &Issuer) -> (Agent, String) {
    let agent = Agent::builder().upstream(&issuer.mock).start();
    let file = agent.file("home/.claude/.credentials.json", claude_login(0, 1_700_000_000_000));
    let refresh = json!({
        "strategy": "oauth2",
        "token_url": "https://platform.claude.com/v1/oauth/token",
        "client_id": "9d1c250a-e61b-44d9-88ed-5944d1962f5e",
        "grant_type": "refresh_token",
        "scopes": ["user:inference"],
        "source": file,
        "source_path": "claudeAiOauth",
    });
    register(&agent, &refresh.to_string());
    (agent, file)
}

#[test]
fn the_tool_and_the_agent_take_turns_refreshing_and_neither_is_stranded() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let (agent, file) = scene(&issuer);
    let created = agent.ok("provider create --type api --from-existing").never_shows(HOST_ONLY);
    created.stdout_has("Found refresh token (scopes: user:inference)");
    let exchange: Value = issuer.mock.last_request().text().parse().unwrap();
    assert_eq!(exchange["grant_type"], "refresh_token");
    agent.idle_sandbox("dev", &["--provider", "api"]);

    for round in 1..=2 {
        let saved = read_json(&file);
        assert_eq!(saved["claudeAiOauth"]["subscriptionType"], "max");
        assert!(saved["claudeAiOauth"]["expiresAt"].as_u64().unwrap() > 1_700_000_000_000);
        let offer = saved["claudeAiOauth"]["refreshToken"].as_str().unwrap();
        assert!(issuer.grant().exchange(offer).is_some(), "the tool is stranded");
        fs::write(&file, claude_login(2 * round, IN_2100)).unwrap();
        rotate(&agent).run().success();
        assert_eq!(agent.curl("dev", &[API]).ok(), format!("{}\n", 2 * round + 1));
    }
    assert_no_leak(&agent);
}

#[test]
fn a_users_claude_login_is_found_in_their_home_and_stays_theirs() {
    requires!(root, CURL);
    let (issuer, user) = (Issuer::start(), User::new(4242));
    let agent = Agent::builder().upstream(&issuer.mock).config("group: '4242'").start();
    let file = agent.file("home/.claude/.credentials.json", claude_login(0, IN_2100));
    let home = agent.folder().join("home");
    // Its group stays root's, which the user cannot give to a new file.
    for path in [home.join(".claude"), file.clone().into()] {
        chown(path, Some(user.uid), None).unwrap();
    }
    fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
    let run = |command: &str| {
        let command = agent.keyfence_as(&user, command.split(' ')).env("HOME", &home);
        command.run().success().never_shows(HOST_ONLY)
    };
    run("provider create --type claude-sso --from-existing");
    run("provider rotate claude-sso");

    let generation = issuer.grant().generation;
    assert_eq!(read_json(&file)["claudeAiOauth"]["refreshToken"], refresh_token(generation));
    let kept = fs::metadata(&file).unwrap();
    assert_eq!((kept.uid(), kept.mode() & 0o777), (4242, 0o600));
    let call =
        run("sandbox create --provider claude-sso -- curl -sS https://inference.local/v1/models");
    assert_eq!(call.stdout, format!("{generation}\n"));
}

#[test]
fn a_malformed_login_file_is_named_and_changes_nothing() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let (agent, file) = scene(&issuer);
    let whole = claude_login(0, IN_2100);
    let broken = [&whole[..whole.len() - 9], "", "[]", r#"{"claudeAiOauth": {"refreshToken": 7}}"#];
    let each_fails = |command: &str| {
        for text in broken {
            fs::write(&file, text).unwrap();
            let output = agent.keyfence(command.split(' ')).run().failure();
            output.stderr_has(".credentials.json").never_shows(HOST_ONLY);
            assert_eq!(fs::read_to_string(&file).unwrap(), text);
        }
    };
    each_fails("provider create --type api --from-existing");
    fs::write(&file, &whole).unwrap();
    agent.ok("provider create --type api --from-existing");
    let good = fs::read(&file).unwrap();
    each_fails("provider rotate api");
    each_fails("provider update api --from-existing");

    assert_eq!(agent.sandbox(["--provider", "api"], [CURL, "-sS", API]).run().stdout, "1\n");
    fs::write(&file, good).unwrap();
    rotate(&agent).run().success();
}

#[test]
fn a_sandbox_that_can_read_the_login_file_cannot_have_the_provider() {
    requires!(root);
    let issuer = Issuer::start();
    let (agent, file) = scene(&issuer);
    agent.ok("provider create --type api --from-existing");
    let home = agent.folder().join("home").display().to_string();

    let launch = agent.sandbox(["--provider", "api", "--read", &home], ["cat", &file]).run();
    launch.failure().stderr_has(&file).never_shows(HOST_ONLY);
    agent.idle_sandbox("dev", &["--read", &home]);
    let attach = agent.keyfence(["provider", "attach", "dev", "--provider", "api"]).run();
    attach.failure().stderr_has(&file);
    assert_eq!(agent.ok("provider list --sandbox dev --output json").json(), json!([]));
}

#[test]
fn a_google_login_is_refreshed_with_a_form_and_the_client_secret() {
    requires!(root, CURL);
    let issuer = Issuer::start();
    let agent = Agent::builder().upstream(&issuer.mock).start();
    let login = json!({ "refresh_token": refresh_token(0), "expiry": "2020-01-01T00:00:00Z" });
    let file = agent.file("credentials.json", json!({ "google": login }).to_string());
    let refresh = json!({
        "strategy": "oauth2",
        "token_url": "https://oauth2.googleapis.com/token",
        "client_id": "app",
        "client_secret_env": "GOOGLE_CLIENT_SECRET",
        "source": file,
        "source_path": "google",
    });
    register(&agent, &refresh.to_string());
    let create = agent.keyfence(["provider", "create", "--type", "api", "--from-existing"]);
    create.env("GOOGLE_CLIENT_SECRET", HOST_ONLY).run().success().never_shows(HOST_ONLY);

    let form = issuer.mock.last_request().text();
    for field in ["grant_type=refresh_token", "client_id=app", "client_secret=host-only"] {
        assert!(form.split('&').any(|sent| sent == field), "{form}");
    }
    let saved = read_json(&file);
    assert_eq!(saved["google"]["refresh_token"], refresh_token(1));
    assert!(saved["google"]["expiry"].as_str().unwrap() > "2025");
    agent.idle_sandbox("dev", &["--provider", "api"]);
    assert_eq!(agent.curl("dev", &[API]).ok(), "1\n");
    assert_no_leak(&agent);
}
