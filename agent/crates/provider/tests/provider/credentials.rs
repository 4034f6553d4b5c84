//! Which binary and which endpoint get a credential, and which providers go together.

use keyfence_policy::Links;
use keyfence_provider::*;

use crate::rig::*;

const CALL: &str = "GET https://api.example.com/\nauthorization: Bearer openshell:resolve:env:KEY";
const OPEN: &str = "{all: {endpoints: [{host: '*.example.com', ports: [443, 8080], protocol: rest, access: full}], binaries: ['/**']}}";

fn service(variable: &str, rest: &str) -> Profile {
    profile(&format!(
        "credentials: [{{name: key, env_vars: [{variable}], auth: {{style: bearer}}}}]
endpoints: [{{host: api.example.com, ports: [443, 8080], access: read-write}}]
{rest}"
    ))
}

/// Every program may reach every host, so only the credential's own scope is left to refuse.
fn open_sandbox(profile: &Profile, links: &Links) -> Sandbox {
    let world = World::new();
    Sandbox::build(
        &[world.provider("p", profile, &inputs("key=first-secret"))],
        OPEN,
        links,
        &world,
    )
    .unwrap()
}

async fn gets_it(sandbox: &Sandbox, holder: &Holder) -> bool {
    sandbox.send(holder, CALL).await.is_ok()
}

#[tokio::test]
async fn a_child_of_a_listed_binary_has_reach_but_no_credential() {
    let sandbox = Sandbox::of(&service("KEY", "binaries: [/usr/bin/agent]"), "KEY=first-secret");
    let curl = child(CURL, "/usr/bin/agent");
    assert_eq!(
        sandbox.send(&curl, "GET https://api.example.com/").await.unwrap().header("authorization"),
        ""
    );
    assert_eq!(
        sandbox.send(&curl, CALL).await.unwrap_err().message,
        "KEY of provider 'p' is not given to /usr/bin/curl, only to /usr/bin/agent; `keyfence provider update p --binary PATH` adds one"
    );
}

#[tokio::test]
async fn a_helper_counts_only_beneath_its_binary_and_at_a_fixed_path() {
    let binaries = "binaries: [/usr/bin/git, {path: /opt/tool, helpers: [/opt/libexec/*]}]";
    let sandbox = open_sandbox(&service("KEY", binaries), &Links::new());
    let remote = child("/usr/lib/git-core/git-remote-http", "/usr/bin/git");
    assert!(gets_it(&sandbox, &remote).await);
    assert!(gets_it(&sandbox, &child("/opt/libexec/fetch", "/opt/tool")).await);
    assert!(!gets_it(&sandbox, &Holder { fixed: false, ..remote.clone() }).await);
    assert!(!gets_it(&sandbox, &Holder { ancestors: vec!["/opt/tool".into()], ..remote }).await);
    assert!(!gets_it(&sandbox, &holder("/opt/libexec/fetch")).await);
}

#[tokio::test]
async fn a_listed_script_counts_through_its_link_but_its_interpreter_does_not() {
    let links = Links::from([("/usr/bin/npm".into(), "/usr/lib/npm/cli.js".into())]);
    let sandbox = open_sandbox(&service("KEY", "binaries: [/usr/bin/npm, ~/bin/*]"), &links);
    let npm = Holder { script: Some("/usr/lib/npm/cli.js".into()), ..holder("/usr/bin/node") };
    assert!(gets_it(&sandbox, &npm).await);
    assert!(!gets_it(&sandbox, &Holder { fixed: false, ..npm }).await);
    assert!(!gets_it(&sandbox, &holder("/usr/bin/node")).await);
    let pinned: Vec<_> = sandbox.credentials.binaries().iter().map(ToString::to_string).collect();
    assert_eq!(pinned, ["/usr/bin/npm", "/usr/lib/npm/cli.js", "/home/ada/bin/*"]);
}

#[tokio::test]
async fn a_distrusted_process_gets_nothing_and_is_told_why() {
    let sandbox = open_sandbox(&service("KEY", "binaries: [/usr/bin/curl]"), &Links::new());
    let preloaded =
        Holder { distrust: Some("it was started with LD_PRELOAD".into()), ..holder(CURL) };
    assert!(sandbox.send(&preloaded, CALL).await.unwrap_err().message.ends_with("LD_PRELOAD"));
    assert_eq!(
        sandbox
            .send(&preloaded, "GET https://api.example.com/")
            .await
            .unwrap()
            .header("authorization"),
        ""
    );
}

#[tokio::test]
async fn another_host_gets_no_credential_and_refuses_the_placeholder() {
    let sandbox = open_sandbox(&service("KEY", "binaries: [/usr/bin/curl]"), &Links::new());
    assert!(sandbox.curl("GET https://other.example.com/").await.unwrap().parts.headers.is_empty());
    let refused = sandbox.curl(&CALL.replace("api.", "other.")).await.unwrap_err();
    assert_eq!(refused.code, "credential_out_of_scope");
    assert!(refused.message.contains("not sent to other.example.com:443"));
}

#[tokio::test]
async fn plain_http_gets_a_credential_only_where_the_profile_says_so() {
    let mut profile = service("KEY", "binaries: [/usr/bin/curl]");
    let plain = CALL.replace("https://api.example.com", "http://api.example.com:8080");
    assert_eq!(
        open_sandbox(&profile, &Links::new()).curl(&plain).await.unwrap_err().code,
        "credential_needs_tls"
    );
    profile.credentials[0].endpoints = vec!["http://api.example.com:8080".parse().unwrap()];
    assert!(open_sandbox(&profile, &Links::new()).curl(&plain).await.is_ok());
}

#[tokio::test]
async fn an_endpoints_path_bounds_its_credential() {
    let mut profile = service("KEY", "binaries: [/usr/bin/curl]");
    profile.endpoints[0].path = Some("/api/**".parse().unwrap());
    let sandbox = open_sandbox(&profile, &Links::new());
    for (path, wanted) in [("api/x", true), ("pages/x", false), ("api/%2e%2e/pages/x", false)] {
        let sent = sandbox.curl(&format!("GET https://api.example.com/{path}")).await;
        assert_eq!(sent.is_ok_and(|sent| sent.injection.used().count() == 1), wanted, "{path}");
    }
}

#[tokio::test]
async fn an_inference_key_goes_to_the_base_url_and_not_to_the_other_endpoints() {
    let profile = profile(
        "credentials: [{name: key, env_vars: [KEY], auth: {style: header, header_name: x-api-key}}]
endpoints: [{host: api.anthropic.com, port: 443, access: read-write}, {host: sentry.io, port: 443, access: read-write}]
binaries: [/usr/bin/curl]
inference: {base_url: 'https://api.anthropic.com/v1', protocols: [anthropic_messages]}",
    );
    let sandbox = Sandbox::of(&profile, "KEY=first-secret");
    assert_eq!(
        sandbox.curl("POST https://api.anthropic.com/").await.unwrap().header("x-api-key"),
        "first-secret"
    );
    assert!(sandbox.curl("POST https://sentry.io/").await.unwrap().parts.headers.is_empty());
    assert!(
        sandbox
            .curl("POST https://sentry.io/\nx-api-key: openshell:resolve:env:KEY")
            .await
            .is_err()
    );
}

#[tokio::test]
async fn a_binding_gives_an_endpointless_provider_one_endpoint_and_its_entrys_binaries() {
    let world = World::new();
    let entries = "{e: {binaries: [/usr/bin/curl], endpoints: [
        {host: api.example.com, port: 443, access: read-only, credential_binding: {provider: p}},
        {host: other.example.com, port: 443, access: read-only}]}}";
    let attach = |profile: &Profile| {
        let provider = world.provider("p", profile, &inputs("KEY=first-secret"));
        Sandbox::build(&[provider], entries, &Links::new(), &world)
    };
    let sandbox = attach(&profile("credentials: [{name: key, env_vars: [KEY]}]")).unwrap();
    assert_eq!(sandbox.curl(CALL).await.unwrap().header("authorization"), "Bearer first-secret");
    assert!(sandbox.curl(&CALL.replace("api.", "other.")).await.is_err());
    assert!(!gets_it(&sandbox, &child("/usr/bin/wget", CURL)).await);
    assert!(matches!(attach(&service("KEY", "")), Err(AttachError::HasEndpoints { .. })));
}

#[tokio::test]
async fn providers_that_claim_one_variable_or_one_slot_are_refused_by_name() {
    let world = World::new();
    let conflict = |variable: &str, binary: &str| {
        let providers =
            [("a", "KEY", CURL), ("b", variable, binary)].map(|(name, variable, binary)| {
                world.provider(
                    name,
                    &service(variable, &format!("binaries: ['{binary}']")),
                    &inputs("key=x"),
                )
            });
        Sandbox::build(&providers, "{}", &Links::new(), &world).err().map(|error| error.to_string())
    };
    assert_eq!(
        conflict("KEY", "/bin/x").unwrap(),
        "providers 'a' and 'b' both set KEY; attach only one of them"
    );
    assert_eq!(
        conflict("OTHER", "/usr/bin/*").unwrap(),
        "providers 'a' and 'b' both fill the header `authorization` at api.example.com for /usr/bin/curl; attach only one of them"
    );
    assert_eq!(conflict("OTHER", "/bin/x"), None);
}

#[tokio::test]
async fn an_update_holds_from_the_next_request_and_the_old_value_stays_masked() {
    let world = World::new();
    let live = world.provider(
        "p",
        &service("KEY", "binaries: [/usr/bin/curl]"),
        &inputs("KEY=first-secret"),
    );
    let sandbox = Sandbox::with(std::slice::from_ref(&live));
    live.update(&inputs("KEY=other-secret")).await.unwrap();
    assert!(world.stored.lock().is_some());
    world.disk_full.store(true, std::sync::atomic::Ordering::SeqCst);
    assert!(live.update(&inputs("KEY=never-stored")).await.is_err());

    let sent = sandbox.curl(CALL).await.unwrap();
    assert_eq!(sent.header("authorization"), "Bearer other-secret");
    assert_eq!(sent.injection.masker().unwrap().message("first-secret".into()), "************");
}

#[tokio::test]
async fn an_external_token_serves_its_own_sandbox_until_it_expires() {
    let mut profile = service("KEY", "binaries: [/usr/bin/curl]");
    let refresh = r#"{"strategy": "external", "token_file": "/sandbox/token", "expiry_file": "/sandbox/expiry"}"#;
    profile.credentials[0].refresh = serde_json::from_str(refresh).unwrap();
    let (providers, view) = ([World::new().provider("p", &profile, &inputs(""))], World::new());
    let sandbox = Sandbox::build(&providers, "{}", &Links::new(), &view).unwrap();
    view.write("/sandbox/expiry", format!("{}\n", START + 3600));
    for token in ["pushed-1", "pushed-2"] {
        view.write("/sandbox/token", format!("{token}\n"));
        assert_eq!(
            sandbox.curl(CALL).await.unwrap().header("authorization"),
            format!("Bearer {token}")
        );
    }
    assert_eq!(
        Sandbox::with(&providers).curl(CALL).await.unwrap_err().code,
        "credential_unavailable"
    );

    view.write("/sandbox/token", "a\r\nx-injected: 1");
    assert_eq!(sandbox.curl(CALL).await.unwrap_err().status, 502);
    view.write("/sandbox/expiry", START - 1);
    assert_eq!(sandbox.curl(CALL).await.unwrap_err().code, "credential_expired");
}
