//! REST rules against the spellings that a client can give a request.

use keyfence_policy::*;

use crate::rig::*;

#[test]
fn access_levels_allow_their_methods() {
    let read_only = engine(&["access: read-only"]);
    expect(&read_only, "allow", &["GET /a", "HEAD /a", "OPTIONS /a", "get /a"]);
    expect(&read_only, "request_not_allowed", &["POST /a", "TRACE /a"]);
    let read_write = engine(&["access: read-write"]);
    expect(&read_write, "allow", &["POST /a", "PUT /a", "PATCH /a"]);
    expect(&read_write, "request_not_allowed", &["DELETE /a"]);
}

#[test]
fn no_spelling_of_a_path_leaves_an_allowed_tree() {
    let engine =
        engine(&["allow_encoded_slash: true, rules: [allow: {method: GET, path: /public/**}]"]);
    expect(
        &engine,
        "allow",
        &["GET /public/a", "HEAD /%70ublic/a", "GET /public//a;v=1", "GET /public/a/../b"],
    );
    expect(
        &engine,
        "request_not_allowed",
        &[
            "GET /public",
            "GET /public/../admin",
            "GET /public/%2e%2E/admin",
            "GET /admin/../public/a",
            "GET //public/a",
            "GET /Public/a",
        ],
    );
    expect(
        &engine,
        "malformed_request",
        &[
            "GET /public/..;/admin",
            "GET /public/..%3B/admin",
            "GET /public/a%2F..%2F..%2Fadmin",
            "GET /public/..\\admin",
            "GET /public//../admin",
            "GET /../public/a",
            "GET /public/%zz",
            "GET /public/%00",
            "GET /public/a#b",
            "OPTIONS *",
        ],
    );
}

#[test]
fn no_spelling_of_a_path_evades_a_deny_rule() {
    let engine = engine(&["access: full, allow_encoded_slash: true, deny_rules: [
        {method: POST, path: /repos/*/reviews}, {path: /admin/**}, {method: GET, path: '/v1/*:purge'}, {path: /café}]"]);
    expect(
        &engine,
        "denied_by_rule",
        &[
            "POST /repos/acme/site/reviews",
            "POST /REPOS/a/Reviews/",
            "POST /repos/a//reviews;x=1",
            "POST /x/../repos/a/%72eviews",
            "PUT /admin",
            "PUT /admin%2Fusers",
            "PUT /admin%5cusers",
            "HEAD /v1/db%3apurge",
            "GET /caf%c3%a9",
        ],
    );
    expect(&engine, "allow", &["GET /repos/a/reviews", "PUT /administer", "GET /a%2Fb"]);
}

#[test]
fn an_encoded_slash_needs_the_option_and_the_refusal_names_it() {
    expect(
        &engine(&["access: read-only, allow_encoded_slash: true"]),
        "allow",
        &["GET /@scope%2fname"],
    );
    let refusal = denial(&engine(&["access: read-only"]), &request("GET /@scope%2fname"));
    assert_eq!(refusal.code(), "encoded_slash");
    assert!(refusal.to_string().contains("allow_encoded_slash"));
}

#[test]
fn a_method_override_must_pass_too() {
    let engine = engine(&["access: full, deny_rules: [{method: DELETE}]"]);
    for name in
        ["X-HTTP-Method-Override", "x-http-method", "X-Method-Override", "x_http_method_override"]
    {
        assert_eq!(
            outcome(&engine, &with_header("POST /a", name, "PUT, delete")),
            "denied_by_rule"
        );
        assert_eq!(outcome(&engine, &with_header("POST /a", name, "PUT")), "allow");
    }
    expect(&engine, "denied_by_rule", &["POST /a?%5Fmethod=delete"]);
    expect(&engine, "malformed_request", &["POST /a?_method=whatever"]);
}

#[test]
fn a_query_allows_by_all_values_and_denies_by_any() {
    let engine =
        engine(&["rules: [allow: {method: GET, path: /, query: {tag: {any: ['v*', rel]}}}],
        deny_rules: [{query: {force: true}}]"]);
    expect(&engine, "allow", &["GET /?tag=v1", "GET /?t%61g=rel&tag=v2&force=no"]);
    expect(&engine, "request_not_allowed", &["GET /", "GET /?tag=v1&tag=x", "GET /?tag=v1.2"]);
    expect(&engine, "denied_by_rule", &["GET /?tag=v1&force=no&force=tru%65"]);
}

#[test]
fn audit_lets_pass_what_it_would_deny_but_never_softens_another_endpoint() {
    let audited = "enforcement: audit, access: read-only, deny_rules: [{path: /a}]";
    let alone = engine(&[audited]);
    expect(&alone, "allow", &["GET /b"]);
    expect(&alone, "audit", &["POST /b", "GET /a"]);
    let beside =
        engine(&[audited, "rules: [allow: {method: PUT, path: /a}], deny_rules: [{path: /c}]"]);
    expect(&beside, "audit", &["PUT /a"]);
    expect(&beside, "request_not_allowed", &["POST /b", "POST /a"]);
    expect(&beside, "denied_by_rule", &["GET /c"]);
}

#[test]
fn an_uninspected_endpoint_adds_requests_only_with_full_access() {
    expect(&engine(&["access: read-only", "tls: skip"]), "request_not_allowed", &["POST /a"]);
    expect(&engine(&["access: read-only", "access: full"]), "allow", &["POST /a"]);
    assert!(
        !admit(&engine(&["protocol: rest, access: full, tls: skip"]), CURL, HOST).is_inspected()
    );
    expect(&engine(&["access: read-only, tls: skip"]), "request_not_allowed", &["POST /a"]);
}

#[test]
fn a_permit_carries_the_options_of_the_endpoints_that_allowed_it_and_no_others() {
    let engine = engine(&[
        "access: read-only",
        "path: /up/**, access: read-write, request_body_credential_rewrite: true,
         credential_signing: 'sigv4:body', signing_service: s3, credential_binding: {provider: store}",
    ]);
    let admission = admit(&engine, CURL, HOST);
    let upload = admission.decide(&head("PUT", "/up/a"), None).unwrap();
    assert!(upload.rewrites_body() && !upload.rewrites_websocket());
    assert_eq!(upload.signing().unwrap().mode, SigningMode::Sigv4Body);
    assert_eq!(
        Vec::from_iter(upload.bindings().map(|bound| (bound.provider, bound.entry))),
        [("store", "e1")]
    );
    let other = admission.decide(&head("GET", "/a"), None).unwrap();
    assert!(
        !other.rewrites_body() && other.signing().is_none() && other.bindings().next().is_none()
    );
}

#[test]
fn a_remembered_decision_is_not_lent_to_another_caller_method_or_query() {
    let rules = "rules: [allow: {method: GET, path: /a, query: {v: '1'}}]";
    let engine = compile(&layers(None, [entry(CURL, &[rules]), entry(GH, &["protocol: rest"])]));
    for _ in 0..2 {
        expect(&engine, "allow", &["GET /a?v=1"]);
        expect(
            &engine,
            "request_not_allowed",
            &["GET /a?v=2", "PUT /a?v=1", "GET /a?v=1&_method=PUT"],
        );
        assert_eq!(outcome(&engine, &from(GH, "GET /a?v=1")), "request_not_allowed");
    }
}

#[test]
fn ten_thousand_rules_are_each_found() {
    let mut big = entry(CURL, &["protocol: rest"]);
    let rule = |n| AllowRule { allow: Rule::http("GET", format!("/r{n}/*").parse().unwrap()) };
    big.endpoints[0].rules = (0..10_000).map(rule).collect();
    let engine = compile(&layers(None, [big]));
    expect(&engine, "allow", &["GET /r0/a", "GET /r5000/a", "GET /r9999/a"]);
    expect(&engine, "request_not_allowed", &["GET /r10000/a", "GET /r1/a/b"]);
}

#[test]
fn a_refusal_explains_itself_and_holds_no_query_or_body() {
    let provider = entry(
        GH,
        &[
            "access: read-only, deny_rules: [{method: POST, path: /repos/*/reviews}]",
            "path: /graphql, protocol: graphql, access: read-only",
        ],
    );
    let links = Links::from([("/usr/bin/python3".into(), "/usr/bin/python3.13".into())]);
    let layers = layers(Some(provider), [entry("/usr/bin/python3", &["access: read-only"])]);
    let engine = Engine::compile(&layers, &Guardrails::default(), &links).unwrap();
    let checks = [
        connection(CURL, "other.example.com"),
        request("GET /user?token=SECRET"),
        request("POST /repos/a/b/reviews"),
        from(GH, "DELETE /x/../it's;SECRET"),
        from("/usr/bin/python3.13", "PUT /a"),
        from(GH, r#"POST /graphql {"query":"mutation SECRET { SECRET }"}"#),
        from(GH, "POST /graphql {SECRET"),
        Check { script: Some("/usr/bin/npm".into()), ..from("/usr/bin/node", "GET /@a%2fb") },
        connection("/tmp/a\n\u{1b}[2Jb", HOST),
        Check { address: Some([169, 254, 0, 1].into()), ..from(GH, "GET /") },
    ];
    let report = checks.map(|check| {
        let refusal = denial(&engine, &check);
        format!(
            "{}: {refusal}\n    {}",
            refusal.code(),
            refusal.remedy("box").unwrap_or("(no remedy)".into())
        )
    });
    assert!(!report.concat().contains("SECRET"));
    insta::assert_snapshot!(report.join("\n"));
}
