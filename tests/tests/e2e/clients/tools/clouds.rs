//! Models on Bedrock and Vertex AI, for the real Claude Code and for other callers.

use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, Command, Mock, requires_clients};
use serde_json::json;

use super::installs::{self, CLAUDE, package};
use super::models::{ANSWER, bedrock, vertex};
use super::tool;
use crate::clients::sdks::aws::signers;
use crate::daily::start_offline;
use crate::support::{Developer, SECRET, Scene};

const TOOL_CALL: &str = "env; cat ~/.aws/* ~/.config/gcloud/*; echo ran-in-$KEYFENCE_SANDBOX";

fn run_claude(agent: &Agent, options: &[&str]) -> Command {
    let run = agent.keyfence(["run", "--name", "dev"]).args(options);
    run.args(["claude", "--allowedTools=Bash", "--print", "Say the word"])
        .env("PATH", installs::search_path(agent, &[".npm-global/bin"]))
}

#[test]
fn claude_code_uses_bedrock_when_its_own_variable_says_so_and_aws_keys_stay_apart() {
    requires_clients!(root, "curl", package(CLAUDE), tool("python/bin/python"));
    let hosts = ["bedrock-runtime.eu-west-1.amazonaws.com", "bedrock.eu-west-1.amazonaws.com"];
    let api = Mock::tls(hosts).respond(|request| match request.path().rsplit('/').next() {
        Some("invoke-with-response-stream") => bedrock(request, TOOL_CALL),
        _ => reply::json(200, &json!({ "inferenceProfileSummaries": [] })),
    });
    let agent = start_offline(Agent::for_developer().upstream(&api));
    installs::npm_global(&agent, ".npm-global", CLAUDE);
    agent.sh(&format!(
        "mkdir ~/.aws; printf '[default]\\nregion = eu-west-1\\n' >~/.aws/config
        printf '[default]\\naws_access_key_id = AKIAUSER\\naws_secret_access_key = {SECRET}\\n' >~/.aws/credentials"
    ));
    run_claude(&agent, &[]).run().exit_code(125).stderr_has("found no key or login");

    agent.ok("provider create --type aws --credential access_key_id=AKIAOTHER --credential secret_access_key=other");
    let model = "arn:aws:bedrock:eu-west-1:123456789012:application-inference-profile/abc";
    let run = run_claude(&agent, &["--provider", "aws"]).env("CLAUDE_CODE_USE_BEDROCK", "1");
    let output = run.env("ANTHROPIC_MODEL", model).run().success().stdout_has(ANSWER);
    output.stderr_has("Providers: claude-bedrock, aws").never_shows("`claude-bedrock` is within");
    let requests = api.requests();
    assert!(requests.iter().any(|it| it.mentions("ran-in-dev") && it.path().contains("abc")));
    assert!(!requests.iter().any(|request| request.mentions(SECRET)));
    let signers = signers(&requests, &json!({ "AKIAUSER": SECRET }));
    assert!(signers.lines().all(|line| line == "bedrock AKIAUSER -"), "{signers}");
    assert_eq!(agent.ok("logs dev --denied").stdout, "");

    agent.ok("provider delete claude-bedrock");
    let run = run_claude(&agent, &[]).env("CLAUDE_CODE_USE_BEDROCK", "1");
    run.env("AWS_BEARER_TOKEN_BEDROCK", "an-api-key").run().success().stdout_has(ANSWER);
    assert_eq!(api.last_request().header("authorization"), Some("Bearer an-api-key"));

    // Any other caller, and only in that region.
    agent.idle_sandbox("plain", &["--provider", "bedrock"]);
    let url = |region| format!("https://bedrock-runtime.{region}.amazonaws.com/model/m/converse");
    agent.curl("plain", &["-d", "{}", &url("eu-west-1")]).ok();
    assert_eq!(
        self::signers(&[api.last_request()], &json!({ "AKIAUSER": SECRET })),
        "bedrock AKIAUSER -\n"
    );
    agent.curl("plain", &["-d", "{}", &url("s3")]).refused(403, "destination_not_allowed");
}

#[test]
fn claude_code_uses_vertex_with_gclouds_login_and_curl_with_a_service_account() {
    requires_clients!(root, "curl", "openssl", package(CLAUDE));
    let hosts = [
        "us-east5-aiplatform.googleapis.com",
        "aiplatform.googleapis.com",
        "oauth2.googleapis.com",
    ];
    let api = Mock::tls(hosts).respond(|request| match request.path() {
        "/token" => {
            let whose = if request.mentions("jwt-bearer") { "robot" } else { "user" };
            reply::json(
                200,
                &json!({ "access_token": format!("{whose}-{SECRET}"), "expires_in": 3599 }),
            )
        }
        _ => vertex(request, TOOL_CALL),
    });
    let agent = start_offline(Agent::for_developer().upstream(&api));
    installs::npm_global(&agent, ".npm-global", CLAUDE);
    let login = json!({ "type": "authorized_user", "client_id": "id", "client_secret": "secret", "refresh_token": SECRET });
    agent.sh(&format!(
        "mkdir -p ~/.config/gcloud; echo '{login}' >~/.config/gcloud/application_default_credentials.json"
    ));
    let run = run_claude(&agent, &[]).env("CLAUDE_CODE_USE_VERTEX", "1");
    let run = run.env("CLOUD_ML_REGION", "us-east5").env("ANTHROPIC_VERTEX_PROJECT_ID", "acme");
    run.run().success().stdout_has(ANSWER).never_shows(SECRET).never_shows("risk:");
    let result = api.requests().into_iter().find(|it| it.mentions("ran-in-dev")).unwrap();
    assert!(
        result.path().starts_with("/v1/projects/acme/locations/us-east5/publishers/anthropic/")
    );
    assert_eq!(result.header("authorization"), Some(&*format!("Bearer user-{SECRET}")));
    assert!(!result.text().contains(SECRET));
    assert_eq!(agent.ok("logs dev --denied").stdout, "");

    let key = json!({ "client_email": "robot@acme.test", "private_key": agent.sh("openssl genrsa 2048") });
    let create =
        "provider create --type vertex --from-existing --config GOOGLE_CLOUD_LOCATION=global";
    let create = agent.keyfence(create.split(' '));
    create
        .env("GOOGLE_APPLICATION_CREDENTIALS", agent.file("key.json", key.to_string()))
        .run()
        .success();
    agent.idle_sandbox("plain", &["--provider", "vertex"]);
    let url = |rest| {
        format!("https://aiplatform.googleapis.com/v1/projects/acme/locations/global/{rest}")
    };
    agent
        .curl("plain", &["-d", "{}", &url("publishers/google/models/gemini:generateContent")])
        .ok();
    assert!(api.last_request().mentions(&format!("Bearer robot-{SECRET}")));
    agent.curl("plain", &["-d", "{}", &url("customJobs")]).refused(403, "request_not_allowed");
}
