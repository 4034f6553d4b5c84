//! Requests to inference.local.

use crate::rig::*;

const PYTHON: &str = "/usr/bin/python3";

fn sandbox() -> Sandbox {
    let world = World::new();
    Sandbox::with(&[
        world.provider("mine", builtin("anthropic"), &inputs("api_key=ant-key")),
        world.provider("work", builtin("openai"), &inputs("api_key=work-key")),
        world.provider("home", builtin("openai"), &inputs("api_key=home-key")),
        world.provider("local", builtin("ollama"), &inputs("")),
    ])
}

async fn send(method: &str, rest: &str) -> Result<Sent, Refused> {
    sandbox().send(&holder(PYTHON), &format!("{method} https://inference.local{rest}")).await
}

#[tokio::test]
async fn a_provider_is_reached_by_name_by_type_or_by_protocol() {
    for (path, url, key) in [
        (
            "/mine/v1/messages?beta=true",
            "https://api.anthropic.com/v1/messages?beta=true",
            "ant-key",
        ),
        (
            "/anthropic/v1/messages/count_tokens",
            "https://api.anthropic.com/v1/messages/count_tokens",
            "ant-key",
        ),
        ("/v1/chat/completions", "https://api.openai.com/v1/chat/completions", "Bearer work-key"),
        ("/home/v1/responses", "https://api.openai.com/v1/responses", "Bearer home-key"),
        ("/ollama/v1/embeddings", "http://host.keyfence.internal:11434/v1/embeddings", ""),
    ] {
        let sent = send("POST", path).await.unwrap();
        assert_eq!(sent.parts.uri, url);
        assert_eq!([sent.header("x-api-key"), sent.header("authorization")].concat(), key);
    }
}

#[tokio::test]
async fn the_clients_credentials_are_dropped_and_default_headers_fill_only_gaps() {
    let own = "\nhost: inference.local\nauthorization: Bearer own\nx-api-key: openshell:resolve:env:OPENAI_API_KEY";
    let sent = send("POST", &format!("/v1/messages{own}")).await.unwrap();
    let seen =
        ["host", "authorization", "x-api-key", "anthropic-version"].map(|name| sent.header(name));
    assert_eq!(seen, ["api.anthropic.com", "", "ant-key", "2023-06-01"]);
    let sent = send("POST", "/v1/messages\nanthropic-version: 2024-01-01").await.unwrap();
    assert_eq!(sent.header("anthropic-version"), "2024-01-01");
}

#[tokio::test]
async fn only_the_providers_protocols_pass() {
    assert!(send("GET", "/work/v1/models/meta/llama-3.1:8b").await.is_ok());
    for (method, path, code) in [
        ("POST", "/mine/v1/chat/completions", "inference_protocol_denied"),
        ("GET", "/work/v1/files", "inference_protocol_denied"),
        ("DELETE", "/work/v1/models/ft", "inference_protocol_denied"),
        ("GET", "/work/v1/models/../files", "inference_protocol_denied"),
        ("GET", "/work/v1/models/%2e%2e%2Ffiles", "inference_protocol_denied"),
        ("POST", "/openai/v1/responses", "inference_ambiguous_route"),
        ("POST", "/v1/messages/batches", "inference_no_route"),
        (
            "POST",
            "/v1/messages?k=openshell:resolve:env:ANTHROPIC_API_KEY",
            "credential_out_of_scope",
        ),
    ] {
        assert_eq!(send(method, path).await.unwrap_err().code, code, "{path}");
    }
}

#[tokio::test]
async fn of_two_inference_providers_the_first_keeps_the_variable_and_the_slot() {
    let text = "GET https://api.openai.com/v1/models\nauthorization: Bearer openshell:resolve:env:OPENAI_API_KEY";
    assert_eq!(sandbox().curl(text).await.unwrap().header("authorization"), "Bearer work-key");
}

#[tokio::test]
async fn a_base_url_is_joined_without_doubling_its_version() {
    for (base, wanted) in
        [("", "/v1"), ("/v1/", "/v1"), ("/proxy", "/proxy/v1"), ("/v1/openai", "/v1/openai")]
    {
        let sandbox = Sandbox::of(
            builtin("openai"),
            &format!("api_key=k --base_url=https://gw.example.com{base}"),
        );
        let sent = sandbox.curl("GET https://inference.local/v1/models").await.unwrap();
        assert_eq!(sent.parts.uri, *format!("https://gw.example.com{wanted}/models"));
    }
}

#[tokio::test]
async fn a_route_can_be_narrowed_to_binaries_and_deny_rules_still_hold() {
    let profile = profile(
        "credentials: [{name: key, env_vars: [KEY]}]
endpoints: [{host: llm.example.com, port: 443, access: read-write, deny_rules: [{method: GET, path: /v1/models/*}]}]
inference: {base_url: 'https://llm.example.com', protocols: [model_discovery], binaries: [/usr/bin/curl]}",
    );
    let (sandbox, models) =
        (Sandbox::of(&profile, "KEY=k"), "GET https://inference.local/v1/models");
    assert_eq!(sandbox.curl(models).await.unwrap().header("authorization"), "Bearer k");
    assert_eq!(
        sandbox.send(&child(PYTHON, CURL), models).await.unwrap_err().code,
        "inference_binary_denied"
    );
    for config in ["", "--host=gw.example.com", "--base_url=https://gw.example.com/v2/openai"] {
        let sandbox = Sandbox::of(&profile, &format!("KEY=k {config}"));
        assert!(sandbox.curl(models).await.is_ok());
        assert_eq!(sandbox.curl(&format!("{models}/x")).await.unwrap_err().code, "policy");
    }
}

#[tokio::test]
async fn routes_are_listed_under_their_shortest_prefix() {
    let routes = sandbox().credentials.routes().summaries();
    assert_eq!(
        Vec::from_iter(routes.iter().map(|route| (&*route.prefix, &*route.host))),
        [
            ("anthropic", "api.anthropic.com"),
            ("work", "api.openai.com"),
            ("home", "api.openai.com"),
            ("ollama", "host.keyfence.internal:11434"),
        ]
    );
}

#[tokio::test]
async fn a_subscriptions_beta_flag_is_added_to_the_clients_own() {
    let sandbox = Sandbox::of(builtin("claude-sso"), "CLAUDE_CODE_OAUTH_TOKEN=t");
    for (own, wanted) in [
        ("", "oauth-2025-04-20"),
        ("anthropic-beta: a, b\nanthropic-beta: c", "a,b,c,oauth-2025-04-20"),
        ("anthropic-beta: oauth-2025-04-20,a", "oauth-2025-04-20,a"),
    ] {
        let text = format!("POST https://inference.local/v1/messages\n{own}");
        let sent = sandbox.send(&holder(PYTHON), &text).await.unwrap();
        assert_eq!(Vec::from_iter(sent.parts.headers.get_all("anthropic-beta")), [wanted]);
    }
}
