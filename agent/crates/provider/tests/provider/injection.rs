//! Where in a request a credential goes, and where it does not.

use bytes::Bytes;

use crate::rig::*;

const SECRET: &str = "s3cr3t+value=";
const ENCODED: &str = "s3cr3t%2Bvalue%3D";
const KEY: &str = "openshell:resolve:env:KEY";
const API: &str = "https://api.example.com";

/// `credential` and `endpoint` are further keys for each.
fn sandbox_with(credential: &str, endpoint: &str, secret: &str) -> Sandbox {
    let yaml = format!(
        "credentials: [{{name: key, env_vars: [KEY], {credential}}}]
endpoints: [{{host: api.example.com, port: 443, protocol: rest, access: full, {endpoint}}}]
binaries: [{CURL}]"
    );
    Sandbox::of(&profile(&yaml), &format!("KEY={secret}"))
}

fn sandbox(credential: &str) -> Sandbox {
    sandbox_with(credential, "", SECRET)
}

#[tokio::test]
async fn each_style_fills_its_empty_slot() {
    let get = async |auth: &str, path: &str| {
        sandbox(&format!("auth: {{{auth}}}")).curl(&format!("GET {API}{path}")).await.unwrap()
    };
    assert_eq!(get("style: bearer", "/").await.header("authorization"), format!("Bearer {SECRET}"));
    let sent = get("style: header, header_name: X-Key, prefix: 'k '", "/").await;
    assert_eq!(sent.header("x-key"), format!("k {SECRET}"));
    let sent = get("style: basic, username: ada", "/").await;
    assert_eq!(sent.header("authorization"), basic(&format!("ada:{SECRET}")));
    let sent = get("style: query, query_param: key", "/s?q=a+b%2f&key=").await;
    assert_eq!(sent.target(), format!("/s?q=a+b%2f&key={ENCODED}"));
    let sent = get("style: path, path_template: '/bot{credential}/...'", "/bot/send?x=1").await;
    assert_eq!(sent.target(), format!("/bot{ENCODED}/send?x=1"));
}

#[tokio::test]
async fn an_injected_request_is_marked_audited_and_masked() {
    let sent = sandbox("auth: {style: bearer}")
        .curl(&format!("GET {API}/\naccept-encoding: gzip"))
        .await
        .unwrap();
    assert_eq!(sent.header("accept-encoding"), "identity");
    assert_eq!(sent.injection.used().collect::<Vec<_>>(), [("p", "key")]);
    assert_eq!(sent.injection.masker().unwrap().message(SECRET.into()), "*************");
    assert!(!format!("{sent:?}").contains("s3cr3t"));
}

#[tokio::test]
async fn a_bearer_placeholder_resolves_in_any_scheme() {
    let sandbox = sandbox("auth: {style: bearer}");
    for (given, wanted) in [
        (format!("token {KEY}"), format!("token {SECRET}")),
        (KEY.to_owned(), SECRET.to_owned()),
        (basic(&format!("me:{KEY}")), basic(&format!("me:{SECRET}"))),
        ("Bearer".to_owned(), format!("Bearer {SECRET}")),
    ] {
        let sent = sandbox.curl(&format!("GET {API}/\nauthorization: {given}")).await.unwrap();
        assert_eq!(sent.header("authorization"), wanted);
    }
}

#[tokio::test]
async fn bearer_becomes_basic_on_gits_paths() {
    let sandbox = sandbox("auth: {style: bearer}");
    for rest in [
        "info/refs?service=git-upload-pack",
        &format!("git-upload-pack\nauthorization: Bearer {KEY}"),
    ] {
        let sent = sandbox.curl(&format!("GET {API}/o/r.git/{rest}")).await.unwrap();
        assert_eq!(sent.header("authorization"), basic(&format!("x-access-token:{SECRET}")));
    }
}

#[tokio::test]
async fn a_placeholder_outside_its_declared_slot_refuses_the_request() {
    let sandbox = sandbox("auth: {style: bearer}");
    for rest in [
        format!("contents/{KEY}"),
        format!("?private=1&name={KEY}"),
        "?name=openshell%3Aresolve%3aenv%3AKEY".to_owned(),
        format!("\nx-note: {KEY}"),
        format!("\nproxy-authorization: {}", basic(&format!("u:{KEY}"))),
    ] {
        let refused = sandbox.curl(&format!("PUT {API}/{rest}")).await.unwrap_err();
        assert_eq!((refused.code, refused.status), ("credential_misplaced", 403), "{rest}");
        assert!(!refused.message.contains("private") && !refused.message.contains("s3cr3t"));
    }
}

#[tokio::test]
async fn an_undeclared_style_resolves_at_all_six_points_and_fills_nothing() {
    let sandbox = sandbox("");
    let text = format!(
        "GET {API}/a/{KEY}/bot{}/b?k={KEY}&other=%7e\nx-key: {KEY}\nx-auth: Bearer {KEY}\nauthorization: {}",
        KEY.replace(':', "%3A"),
        basic(&format!("user:{KEY}"))
    );
    let sent = sandbox.curl(&text).await.unwrap();
    assert_eq!(sent.target(), format!("/a/{ENCODED}/bot{ENCODED}/b?k={ENCODED}&other=%7e"));
    assert_eq!(
        (sent.header("x-key"), sent.header("x-auth")),
        (SECRET, &*format!("Bearer {SECRET}"))
    );
    assert_eq!(sent.header("authorization"), basic(&format!("user:{SECRET}")));

    let bare = sandbox.curl(&format!("GET {API}/")).await.unwrap();
    assert!(bare.parts.headers.is_empty() && bare.injection.masker().is_none());
}

#[tokio::test]
async fn a_value_that_could_split_a_path_never_goes_in_one() {
    let sandbox = sandbox_with("", "", "x/../admin");
    assert_eq!(
        sandbox.curl(&format!("GET {API}/a/{KEY}")).await.unwrap_err().code,
        "credential_misplaced"
    );
    assert_eq!(
        sandbox.curl(&format!("GET {API}/a?k={KEY}")).await.unwrap().target(),
        "/a?k=x%2F..%2Fadmin"
    );
}

#[tokio::test]
async fn a_path_that_does_not_fit_the_template_is_left_alone() {
    let sandbox = sandbox("auth: {style: path, path_template: '/v1/{credential}/items'}");
    assert_eq!(sandbox.curl(&format!("GET {API}/status")).await.unwrap().target(), "/status");
    let fits = sandbox.curl(&format!("GET {API}/v1/{KEY}/items/2")).await.unwrap();
    assert_eq!(fits.target(), format!("/v1/{ENCODED}/items/2"));
    assert!(sandbox.curl(&format!("GET {API}/v1/{KEY}/publish")).await.is_err());
}

#[tokio::test]
async fn a_refused_request_keeps_its_own_url() {
    let sandbox = sandbox("auth: {style: query, query_param: k}");
    let mut parts = request(&format!("GET {API}/?k={KEY}&x={KEY}"));
    let permit = sandbox.permit(&holder(CURL), &parts, b"").unwrap();
    assert!(sandbox.credentials.inject(&permit, &holder(CURL), true, &mut parts).await.is_err());
    assert_eq!(parts.uri.query().unwrap(), format!("k={KEY}&x={KEY}"));
}

#[tokio::test]
async fn the_clients_own_value_is_kept_replaced_or_denied() {
    let send = async |policy: &str| {
        let sandbox = sandbox(&format!("auth: {{style: bearer, {policy}}}"));
        let sent = sandbox.curl(&format!("GET {API}/\nauthorization: Bearer session")).await;
        sent.map(|sent| sent.header("authorization").to_owned()).map_err(|refused| refused.code)
    };
    assert_eq!(send("").await.unwrap(), "Bearer session");
    assert_eq!(send("on_conflict: replace").await.unwrap(), format!("Bearer {SECRET}"));
    assert_eq!(send("on_conflict: deny").await, Err("credential_conflict"));
}

#[tokio::test]
async fn the_flat_dialect_fills_only_where_a_placeholder_stands() {
    let sandbox = sandbox("auth_style: header, header_name: x-key");
    assert_eq!(sandbox.curl(&format!("GET {API}/")).await.unwrap().header("x-key"), "");
    assert_eq!(
        sandbox.curl(&format!("GET {API}/\nx-key: {KEY}")).await.unwrap().header("x-key"),
        SECRET
    );
}

#[tokio::test]
async fn an_override_displaces_the_usual_slot_on_its_paths() {
    let sandbox =
        sandbox("auth: {style: bearer, overrides: [{path: /v2/**, style: query, query_param: k}]}");
    let sent = sandbox.curl(&format!("GET {API}/v2/x")).await.unwrap();
    assert_eq!((sent.target(), sent.header("authorization")), (&*format!("/v2/x?k={ENCODED}"), ""));
    assert!(sandbox.curl(&format!("GET {API}/v2/x\nauthorization: {KEY}")).await.is_err());
}

#[tokio::test]
async fn a_placeholder_of_no_attached_provider_is_refused() {
    let sandbox = sandbox("auth: {style: bearer, on_conflict: replace}");
    let refused =
        sandbox.curl(&format!("GET {API}/\nauthorization: Bearer {KEY}_2")).await.unwrap_err();
    assert_eq!(refused.code, "credential_unknown");
    assert!(refused.message.contains("KEY_2"));
}

#[tokio::test]
async fn a_placeholder_in_a_prompt_passes_unchanged() {
    let (head, body) =
        (format!("POST {API}/\ncontent-type: application/json"), format!(r#"{{"env":"{KEY}"}}"#));
    let sent =
        sandbox("auth: {style: bearer}").send_body(&holder(CURL), &head, &body).await.unwrap();
    assert_eq!(sent.body, body);
}

#[tokio::test]
async fn an_endpoint_that_opts_in_has_bodies_rewritten_in_their_own_encoding() {
    let sandbox = sandbox_with("", "request_body_credential_rewrite: true", r#"a"b&c-d-e"#);
    for (kind, body, wanted) in [
        ("application/json; charset=utf-8", format!(r#"["{KEY}"]"#), r#"["a\"b&c-d-e"]"#),
        (
            "application/x-www-form-urlencoded",
            format!("a=1&t={}", KEY.replace(':', "%3A")),
            "a=1&t=a%22b%26c-d-e",
        ),
        ("text/plain", format!("<{KEY}>"), r#"<a"b&c-d-e>"#),
    ] {
        let head = format!("POST {API}/\ncontent-type: {kind}\ncontent-length: {}", body.len());
        let sent = sandbox.send_body(&holder(CURL), &head, &body).await.unwrap();
        assert_eq!(
            (&sent.body, sent.header("content-length")),
            (&Bytes::from(wanted), &*wanted.len().to_string())
        );
        assert!(sent.injection.masker().is_some());
    }
}

#[tokio::test]
async fn binary_and_oversized_bodies_are_not_rewritten() {
    let sandbox = sandbox_with("", "request_body_credential_rewrite: true", SECRET);
    let send = async |headers: &str, body: &str| {
        sandbox.send_body(&holder(CURL), &format!("POST {API}/\n{headers}"), body).await
    };
    let large = KEY.to_owned() + &" ".repeat(256 << 10);
    assert_eq!(send("content-type: image/png", KEY).await.unwrap().body, KEY);
    let announced = format!("content-type: text/plain\ncontent-length: {}", large.len());
    assert!(send(&announced, &large).await.unwrap().body == large);
    assert_eq!(
        send("content-type: text/plain", &large).await.unwrap_err().code,
        "credential_body_too_large"
    );
    let unknown = send("content-type: text/plain", "openshell:resolve:env:OTHER").await;
    assert_eq!(unknown.unwrap_err().code, "credential_out_of_scope");
}

#[tokio::test]
async fn websocket_text_is_rewritten_only_where_the_endpoint_opts_in() {
    for (option, wanted) in
        [("websocket_credential_rewrite: true", Some(format!(r#"["{SECRET}"]"#))), ("", None)]
    {
        let (sandbox, upgrade) =
            (sandbox_with("", option, SECRET), request(&format!("GET {API}/ws")));
        let (curl, text) = (holder(CURL), format!(r#"["{KEY}"]"#));
        let permit = sandbox.permit(&curl, &upgrade, b"").unwrap();
        let rewritten =
            sandbox.credentials.rewrite_message(&permit, &curl, true, &upgrade.uri, &text).await;
        assert_eq!(rewritten.unwrap().map(|(text, _)| text), wanted);
    }
}
