//! How providers, the user, a global policy, guardrails and routes compose.

use keyfence_policy::*;

use crate::rig::*;

fn provider() -> Option<Entry> {
    Some(entry(GH, &["access: read-only, deny_rules: [{method: PUT, path: /protection}]"]))
}

fn guarded(layers: &Layers, cedar: &str) -> Engine {
    Engine::compile(layers, &Guardrails::parse("g.cedar", cedar).unwrap(), &Links::new()).unwrap()
}

#[test]
fn a_caller_matches_by_binary_script_ancestor_or_symlink_target() {
    let layers = layers(
        None,
        [
            entry("/usr/bin/npm", &[""]),
            entry("/usr/bin/python3", &[""]),
            entry("/opt/*/run", &[""]),
        ],
    );
    assert_eq!(Vec::from_iter(layers.literal_binaries()), ["/usr/bin/npm", "/usr/bin/python3"]);
    let links = Links::from([("/usr/bin/python3".into(), "/usr/bin/python3.13".into())]);
    let engine = Engine::compile(&layers, &Guardrails::default(), &links).unwrap();
    let node =
        |script: &str| Check { script: Some(script.into()), ..connection("/usr/bin/node", HOST) };
    let child =
        Check { ancestors: vec!["/bin/sh".into(), "/opt/a/run".into()], ..connection(CURL, HOST) };
    for check in [node("/usr/bin/npm"), child, connection("/usr/bin/python3.13", HOST)] {
        assert_eq!(outcome(&engine, &check), "allow", "{check}");
    }
    for check in [node("/work/other.js"), connection("/opt/a/b/run", HOST)] {
        assert_eq!(outcome(&engine, &check), "binary_not_allowed", "{check}");
    }
}

#[test]
fn a_providers_deny_binds_every_binary_and_forces_inspection() {
    let engine = compile(&layers(provider(), [entry(CURL, &["tls: skip"])]));
    assert_eq!(admit(&engine, CURL, HOST).inspection(), Inspection::Required);
    expect(&engine, "allow", &["DELETE /a"]);
    let refusal = denial(&engine, &request("PUT /protection"));
    assert_eq!((refusal.entry(), refusal.by_deny_rule()), (Some("_provider_work_hub"), true));
    assert_eq!(refusal.remedy("box"), None);
}

#[test]
fn a_users_deny_binds_only_the_binaries_of_its_entry() {
    let engine = compile(&layers(
        None,
        [provider().unwrap(), entry(CURL, &["protocol: rest, access: full"])],
    ));
    expect(&engine, "allow", &["PUT /protection"]);
}

#[test]
fn a_global_policy_replaces_allows_but_not_a_providers_denies() {
    let mut layers = layers(provider(), [entry("/usr/bin/wget", &[""])]);
    layers.global = Some([("all".to_owned(), entry(CURL, &[""]))].into());
    let engine = compile(&layers).learning();
    expect(&engine, "allow", &["POST /a"]);
    expect(&engine, "denied_by_rule", &["PUT /protection"]);
    for binary in [GH, "/usr/bin/wget"] {
        assert_eq!(denial(&engine, &from(binary, "GET /a")).remedy("box"), None);
    }
    insta::assert_snapshot!(layers.describe(&Policy::default()));
}

#[test]
fn under_a_global_policy_a_providers_binary_is_still_inspected_for_its_credential() {
    let mut layers = layers(Some(entry(GH, &["access: read-only"])), []);
    layers.global = Some([("all".to_owned(), entry("/**", &[""]))].into());
    let engine = compile(&layers);
    assert!(admit(&engine, GH, HOST).is_inspected() && !admit(&engine, CURL, HOST).is_inspected());
    assert_eq!(outcome(&engine, &from(GH, "POST /a")), "allow");
}

#[test]
fn a_guardrail_on_requests_forces_inspection_only_where_it_could_apply() {
    let open =
        entries("e: {binaries: ['/**'], endpoints: [{host: '*.example.com', ports: [443, 25]}]}");
    let engine = guarded(
        &Layers::from_user(open),
        r#"
        @id("no-delete") forbid (principal, action == Action::"request", resource)
        when { context.method == "DELETE" && resource.host == "api.example.com" }
        unless { principal.binary == "/usr/bin/gh" || context.path like "/tmp/*" };
        forbid (principal, action, resource) when { resource.port == 25 };"#,
    );
    expect(&engine, "allow", &["POST /a", "DELETE /tmp/a"]);
    assert_eq!(denial(&engine, &request("DELETE /a")).entry(), Some("no-delete"));
    assert_eq!(
        denial(&engine, &Check { port: 25, ..connection(CURL, HOST) }).entry(),
        Some("g.cedar#2")
    );
    assert!(
        !admit(&engine, CURL, "db.example.com").is_inspected()
            && !admit(&engine, GH, HOST).is_inspected()
    );
}

#[test]
fn a_guardrail_that_fails_to_evaluate_denies() {
    let overflow =
        "forbid (principal, action, resource) when { resource.port * 9223372036854775807 < 0 };";
    expect(&guarded(&layers(None, [entry(CURL, &[""])]), overflow), "policy_error", &["GET /"]);
}

#[test]
fn guardrails_must_be_valid_and_only_forbid() {
    let sources = [
        "// open\npermit (principal, action, resource);",
        "forbid (principal, action, resource)\nwhen { resource.hots == \"a\" };",
        "forbid (principal, action, resource)\nwhen { context.method == \"GET\" };",
        "\n\nforbid (principal, action);",
        "forbid (principal == ?principal, action, resource);",
    ];
    let report =
        sources.map(|source| Guardrails::parse("g.cedar", source).unwrap_err().to_string());
    insta::assert_snapshot!(report.join("\n"));
}

#[test]
fn a_route_needs_no_allow_but_meets_every_deny_and_guardrail() {
    let layers = layers(provider(), [entry(GH, &["access: full, deny_rules: [{path: /files}]"])]);
    let engine = guarded(
        &layers,
        r#"forbid (principal, action == Action::"request", resource) when { context.path == "/x" };"#,
    );
    let route = |method, path| {
        engine.permit_route(
            &Caller::new(CURL),
            &Destination::new(HOST, 443),
            &head(method, path),
            None,
        )
    };
    let permit = route("POST", "/v1/chat").unwrap();
    assert_eq!(*permit.layer(), Layer::Route);
    assert!(
        permit.check_address([10, 0, 0, 1].into()).is_ok()
            && permit.check_address([127, 0, 0, 1].into()).is_err()
    );
    for path in ["/protection", "/files", "/x"] {
        assert!(route("PUT", path).unwrap_err().by_deny_rule(), "{path}");
    }
    expect(&engine, "binary_not_allowed", &["POST /v1/chat"]);
}

#[test]
fn the_export_reads_as_the_policy_does() {
    let user = entries("web: {binaries: [/usr/bin/curl, '/opt/**'], endpoints: [{host: '*.example.org', ports: [80, 443],
        rules: [allow: {method: GET, path: /v1/**}, allow: {method: POST, path: /v1/*/run, query: {dry: true}}]}]}");
    insta::assert_snapshot!(export(
        &Layers { user, ..layers(provider(), []) },
        &Guardrails::default(),
        &Links::new()
    ));
}

#[test]
fn an_engine_and_what_it_gives_out_can_cross_threads() {
    fn shared<T: Send + Sync + 'static>(value: T) -> T {
        std::thread::spawn(|| value).join().unwrap()
    }
    let admission = shared(admit(&shared(engine(&["access: read-only"])), CURL, HOST));
    assert!(shared(admission.decide(&head("GET", "/"), None)).is_ok());
}
