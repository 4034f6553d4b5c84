//! Making a provider: its inputs, its verification and its stored form.

use keyfence_provider::*;
use serde_json::{Value, json};

use crate::rig::*;

const TOKEN: &str = "GITHUB_TOKEN=ghp_abc123def456";

async fn outcome(
    id: &str,
    words: &str,
    status: u16,
    body: &'static str,
) -> Result<Option<Verified>, VerifyError> {
    let world = World::serving(move |_| reply(status, body));
    verify(&Provider::new("p", builtin(id), &inputs(words)).unwrap(), &*world).await
}

#[tokio::test]
async fn a_verified_provider_is_stored_with_its_scopes_and_summarised_without_its_secret() {
    let world = World::serving(|_| {
        let scopes = "repo, workflow, ghp_abc123def456";
        Ok(http::Response::builder().header("x-oauth-scopes", scopes).body("{}".into()).unwrap())
    });
    let created =
        create("ci-github", builtin("github"), &inputs(TOKEN), true, world.host()).await.unwrap();
    let probe = world.last_sent();
    assert_eq!(probe.uri(), "https://api.github.com/user");
    assert_eq!(probe.headers()["authorization"], "Bearer ghp_abc123def456");

    let stored =
        Provider::from_secret_bytes(builtin("github"), world.stored.lock().as_ref().unwrap())
            .unwrap();
    assert_eq!(stored.summary(), created.report.provider);
    assert!(!format!("{stored:?} {created:?} {}", json!(created.report)).contains("abc123"));
    let (summary, scopes) = (stored.summary(), vec!["repo".to_owned(), "workflow".to_owned()]);
    assert!(summary.verified && summary.scopes == scopes);
    assert_eq!(summary.credentials[0].masked.as_deref(), Some("............f456"));
    let verified = Verified { host: "api.github.com".into(), status: 200, scopes };
    assert_eq!(created.report.steps, [Step::Verified(verified)]);
}

#[tokio::test]
async fn a_bad_key_stores_nothing_and_reads_unlike_an_unreachable_service() {
    let failure = async |world: std::sync::Arc<World>| {
        let error =
            create("p", builtin("anthropic"), &inputs("api_key=sk-bad"), true, world.host()).await;
        assert!(world.stored.lock().is_none());
        error.unwrap_err().explanation()
    };
    insta::assert_snapshot!(failure(World::serving(|_| reply(401, "bad key sk-bad"))).await, @r"
    Verifying credentials against api.anthropic.com...
    Credential verification failed: 401 Unauthorized

    Provider not created. Next steps:
      - Verify the API key is correct and active
      - Retry with --no-verify to skip verification
    ");
    insta::assert_snapshot!(failure(World::new()).await, @r"
    Verifying credentials against api.anthropic.com...
    Credential verification failed: api.anthropic.com is unreachable: connection refused

    Provider not created. Next steps:
      - Check the network and the service's address; the key itself may be fine
      - Retry with --no-verify to skip verification
    ");
}

#[tokio::test]
async fn without_verification_nothing_is_sent() {
    let world = World::new();
    let created =
        create("p", builtin("github"), &inputs(TOKEN), false, world.host()).await.unwrap();
    assert!(!created.report.provider.verified && world.sent.lock().is_empty());
    assert!(world.stored.lock().is_some());
}

#[tokio::test]
async fn an_inference_probe_is_a_minimal_request_in_the_providers_protocol() {
    let world = World::serving(|_| reply(200, "{}"));
    verify(&Provider::new("p", builtin("claude"), &inputs("api_key=k")).unwrap(), &*world)
        .await
        .unwrap();
    let probe = world.last_sent();
    assert_eq!(
        format!("{} {}", probe.method(), probe.uri()),
        "POST https://api.anthropic.com/v1/messages"
    );
    assert_eq!(
        [&probe.headers()["x-api-key"], &probe.headers()["anthropic-version"]],
        ["k", "2023-06-01"]
    );
    assert_eq!(serde_json::from_slice::<Value>(probe.body()).unwrap()["max_tokens"], 1);
}

#[tokio::test]
async fn a_complaint_about_the_model_is_not_one_about_the_key() {
    let probe = async |status, body| outcome("openai", "api_key=k", status, body).await;
    for (status, body) in [(404, "model not found"), (400, "unknown model"), (429, "")] {
        assert!(probe(status, body).await.unwrap().is_some());
    }
    for (status, body) in [(403, ""), (400, "API key not valid")] {
        assert!(matches!(probe(status, body).await, Err(VerifyError::Rejected { .. })));
    }
    for status in [404, 302, 503] {
        assert!(matches!(probe(status, "").await, Err(VerifyError::Inconclusive { .. })));
    }
}

#[tokio::test]
async fn probes_follow_each_vendors_habits() {
    assert!(outcome("slack", "bot_token=t", 200, r#"{"ok":true}"#).await.is_ok());
    assert!(matches!(
        outcome("slack", "bot_token=t", 200, r#"{"ok":false}"#).await,
        Err(VerifyError::Rejected { .. })
    ));
    let gitlab = outcome("gitlab", "api_token=t", 200, r#"{"scopes":["api"]}"#).await;
    assert_eq!(gitlab.unwrap().unwrap().scopes, ["api"]);
    assert_eq!(outcome("npm", "", 401, "").await, Ok(None));

    for (id, words, url) in [
        ("telegram", "bot_token=1:A", "https://api.telegram.org/bot1:A/getMe"),
        ("github", "api_token=t --host=ghe.example.com", "https://ghe.example.com/api/v3/user"),
        ("ollama", "", "http://host.keyfence.internal:11434/v1/chat/completions"),
    ] {
        let world = World::serving(|_| reply(200, "{}"));
        verify(&Provider::new("p", builtin(id), &inputs(words)).unwrap(), &*world).await.unwrap();
        assert_eq!(world.last_sent().uri(), url);
    }
}

#[tokio::test]
async fn bad_input_is_refused_by_name_and_never_repeated() {
    let mut split = inputs("");
    split.credentials.push(("GH_TOKEN".into(), "s3cr3t\r\nx: y".into()));
    let mut messages = Vec::new();
    for (name, id, inputs) in [
        ("a/b", "github", inputs(TOKEN)),
        ("p", "github", inputs("")),
        ("p", "github", inputs("GITHUB_TOKN=s3cr3t")),
        ("p", "github", inputs("ghp_s3cr3t=")),
        ("p", "github", inputs("GH_TOKEN=")),
        ("p", "github", split),
        ("p", "github", inputs("GH_TOKEN=openshell:resolve:env:GH_TOKEN")),
        ("p", "github", inputs("--region=x")),
        ("p", "github", inputs("--base_url=https://me:s3cr3t@example.com")),
        ("p", "telegram", inputs("bot_token=s3cr3t/../x")),
        ("p", "google", inputs("--client_secret=s3cr3t")),
        ("p", "claude-sso", inputs("")),
        ("p", "aws", inputs("--role_arn=arn AWS_ACCESS_KEY_ID=a")),
    ] {
        messages.push(
            create(name, builtin(id), &inputs, false, World::new().host())
                .await
                .unwrap_err()
                .to_string(),
        );
    }
    assert!(!messages.concat().contains("s3cr3t"));
    insta::assert_snapshot!(messages.join("\n"), @r#"
    a provider's name is 1 to 63 letters, digits, `-`, `_` or `.`, which "a/b" is not
    GITHUB_TOKEN is required (GitHub personal access token, classic or fine-grained): pass --credential GITHUB_TOKEN[=VALUE] or --from-existing
    profile 'github' takes no credential GITHUB_TOKN; it takes GITHUB_TOKEN, client_id, installation_id, private_key, repositories, repository_ids, permissions
    profile 'github' takes no credential of that name; it takes GITHUB_TOKEN, client_id, installation_id, private_key, repositories, repository_ids, permissions
    GH_TOKEN is empty
    GH_TOKEN contains a line break or another control character
    GH_TOKEN is a placeholder, not a secret; run this command outside the sandbox
    profile 'github' has no setting "region"; it has host, base_url, ca, binaries, default, client_id, installation_id, repositories, repository_ids, permissions
    base_url cannot be used: a base URL has no user, password, query or fragment
    bot_token goes in a URL path, so it cannot contain `/`, `\`, `?`, `#` or `..`
    client_secret is a secret; pass it with --credential
    refresh_token is required (to refresh oauth_token): pass --from-existing, --login or --credential refresh_token
    aws_secret_access_key is required (to refresh access_key_id): pass --credential aws_secret_access_key[=VALUE] or --from-existing
    "#);
}

#[test]
fn inputs_cross_the_control_socket_whole() {
    let sent = inputs("A=1 --host=h");
    let received: Inputs = serde_json::from_value(sent.expose_json().unwrap()).unwrap();
    assert_eq!((received.credentials, received.config), (sent.credentials, sent.config));
}

#[test]
fn a_profile_registered_again_may_not_lose_or_lack_a_credential() {
    let provider =
        Provider::new("p", &profile("credentials: [{name: a}]"), &inputs("a=1")).unwrap();
    let under = |yaml| {
        provider.with_profile(&profile(yaml)).map(|provider| provider.summary().credentials.len())
    };
    assert_eq!(under("credentials: [{name: b}, {name: a}]").unwrap(), 1);
    assert!(under("credentials: [{name: b}]").is_err());
    assert!(under("credentials: [{name: a}, {name: b, required: true}]").is_err());
}

#[tokio::test]
async fn a_providers_whole_life_can_run_on_another_task() {
    let life = tokio::spawn(async {
        let world = World::new();
        let created =
            create("p", builtin("openai"), &inputs("api_key=a"), false, world.host()).await;
        let live = created.unwrap().live;
        live.update(&inputs("api_key=b")).await.unwrap();
        let refresher = Refresher::start(&live);
        assert!(refresher.rotate().await.is_err() && refresher.set_max_lifetime(1).await.is_err());
        refresher.stop().await;
        let provider = live.latest().await;
        if let Ok(login) = BrowserLogin::start(&provider, 1, &*world).await {
            login.finish("", &*world).await.unwrap();
        }
        if let Ok(login) = DeviceLogin::start(&provider, &*world).await {
            login.wait(&*world).await.unwrap();
        }
        Sandbox::with(&[live]).curl("GET https://inference.local/v1/models").await
    });
    assert_eq!(life.await.unwrap().unwrap().header("authorization"), "Bearer b");
}

#[tokio::test]
async fn a_github_apps_token_is_verified_where_it_may_call() {
    for (words, url) in [
        ("", "https://api.github.com/installation/repositories"),
        ("--host=ghe.test", "https://ghe.test/api/v3/installation/repositories"),
    ] {
        let world = World::serving(|request| {
            reply(if request.uri().path().ends_with("/user") { 403 } else { 200 }, "{}")
        });
        let provider = Provider::new("p", builtin("github"), &inputs(&format!("{TOKEN} {words}")));
        assert!(verify(&provider.unwrap(), &*world).await.unwrap().is_some());
        assert_eq!(world.last_sent().uri(), url);
    }
    assert!(matches!(outcome("github", TOKEN, 403, "{}").await, Err(VerifyError::Rejected { .. })));
}

#[tokio::test]
async fn a_retired_model_leaves_a_key_unverified() {
    let gone = r#"{"title":"Gone","detail":"The model has reached its end of life"}"#;
    assert_eq!(outcome("nvidia", "api_key=k", 410, gone).await, Ok(None));
}

#[test]
fn a_region_narrows_the_hosts_and_can_be_no_more_than_a_label() {
    let hosts = |region: &str| {
        let profile =
            builtin("bedrock").configured(&inputs(&format!("--aws_region={region}")).config);
        profile.map(|profile| profile.endpoints[0].to_string()).map_err(|error| error.to_string())
    };
    assert_eq!(hosts("eu-west-1").unwrap(), "bedrock-runtime.eu-west-1.amazonaws.com:443");
    for region in ["evil.s3", "*", ""] {
        assert_eq!(hosts(region).unwrap_err(), "aws_region is not the name of a region");
    }
}
