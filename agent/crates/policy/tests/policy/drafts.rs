//! Drafts made from refusals, and policies learned from traffic.

use keyfence_policy::drafts::Drafts;
use keyfence_policy::learn::Learner;
use keyfence_policy::*;

use crate::rig::*;

fn start() -> Layers {
    layers(Some(entry(GH, &["access: read-only, deny_rules: [{path: /admin/**}]"])), [])
}

fn record(drafts: &mut Drafts, layers: &Layers, check: &Check) -> Option<String> {
    drafts.record(&denial(&compile(layers), check)).map(|draft| draft.id.clone())
}

#[test]
fn refusals_that_differ_in_an_id_share_a_draft_that_allows_no_more_than_them() {
    let mut drafts = Drafts::default();
    let ids = ["17", "550e8400-e29b-41d4-a716-446655440000", "msg_01XFDUDYJgAACzvnptvVoYEL"];
    for id in ids {
        assert_eq!(
            record(&mut drafts, &start(), &request(&format!("POST /2/items/{id}/notes?k=v")))
                .unwrap(),
            "1"
        );
    }
    let draft = drafts.get("1").unwrap();
    assert_eq!(draft.to_string(), "/usr/bin/curl to api.example.com:443: POST /2/items/*/notes");
    assert_eq!(draft.count, 3);
    assert_eq!(drafts.binaries_refused_at(&draft.endpoints[0]), [CURL.parse().unwrap()]);

    let engine = compile(&updated(&start(), &draft.update()));
    expect(&engine, "allow", &["POST /2/items/99/notes"]);
    expect(&engine, "request_not_allowed", &["PUT /2/items/99/notes", "POST /2/items/99"]);
    drafts.prune(&engine);
    assert!(drafts.pending().is_empty());
}

#[test]
fn a_draft_for_a_body_names_its_fields_or_its_tool() {
    let before = layers(
        None,
        [entry(
            CURL,
            &[
                "path: /graphql, protocol: graphql, access: read-only",
                "path: /mcp, protocol: mcp, rules: [allow: {method: ping}]",
            ],
        )],
    );
    let calls = [
        r#"POST /graphql {"query":"mutation{NAME}"}"#,
        r#"POST /mcp {"method":"tools/call","params":{"name":"NAME"}}"#,
    ];
    for call in calls {
        let mut drafts = Drafts::default();
        record(&mut drafts, &before, &request(&call.replace("NAME", "comment"))).unwrap();
        let engine = compile(&updated(&before, &drafts.pending()[0].update()));
        expect(&engine, "allow", &[&call.replace("NAME", "comment")]);
        expect(&engine, "request_not_allowed", &[&call.replace("NAME", "merge")]);
    }
}

#[test]
fn nothing_is_drafted_against_a_deny_rule_with_a_wildcard_or_after_a_rejection() {
    let mut drafts = Drafts::default();
    assert_eq!(record(&mut drafts, &start(), &request("GET /admin/users")), None);
    assert_eq!(record(&mut drafts, &start(), &request("* /a")), None);
    let id = record(&mut drafts, &start(), &request("GET /a")).unwrap();
    drafts.reject(&id).unwrap();
    assert_eq!(record(&mut drafts, &start(), &request("GET /a")), None);
    assert_ne!(record(&mut drafts, &start(), &request("GET /b")).unwrap(), id);
}

#[test]
fn a_flood_neither_grows_the_drafts_without_bound_nor_displaces_one() {
    let (mut drafts, engine) = (Drafts::default(), compile(&start()));
    for n in 0..400 {
        drafts.record(&denial(&engine, &request(&format!("GET /page-{n}"))));
        drafts.record(&denial(&engine, &connection(CURL, &format!("h{n}.example.com"))));
    }
    assert_eq!((drafts.pending().len(), drafts.dropped()), (256, 544));
    assert!(drafts.get("1").unwrap().to_string().ends_with("GET /page-0"));
}

#[test]
fn learning_keeps_deny_rules_and_private_addresses_closed() {
    let engine = compile(&start()).learning();
    expect(&engine, "allow", &["DELETE /a"]);
    expect(&engine, "denied_by_rule", &["GET /admin"]);
    let admission = admit(&engine, CURL, "new.example.org");
    assert_eq!(admission.inspection(), Inspection::WhereHttp);
    assert!(admission.check_address([8, 8, 8, 8].into()).is_ok());
    assert!(admission.check_address([10, 0, 0, 1].into()).is_err());
}

#[test]
fn a_learned_policy_passes_the_run_and_holds_only_what_was_lacking() {
    let engine = compile(&start()).learning();
    let run = [
        (GH, HOST, "GET", "/user"),
        (GH, HOST, "POST", "/issues/1/comments"),
        (GH, HOST, "POST", "/issues/2/comments"),
        (CURL, "registry.example.org", "GET", "/@scope%2fname"),
        (CURL, "files.example.org", "GET", "/a.whl"),
        (CURL, "files.example.org", "HEAD", "/a.whl"),
        ("/usr/bin/wget", "files.example.org", "GET", "/a.whl"),
    ];
    let mut learner = Learner::default();
    for (binary, host, method, path) in run {
        learner.observe(&admit(&engine, binary, host).decide(&head(method, path), None).unwrap());
    }
    learner.observe_tunnel(&admit(&engine, "/usr/bin/ssh", "git.example.org"));
    assert_eq!(learner.missed(), 0);
    let file = document::write(&learner.policy(&Policy::default()).unwrap());
    insta::assert_snapshot!(file);

    let replay = compile(&Layers {
        user: Policy::parse("learned", file.as_bytes()).unwrap().network,
        ..start()
    });
    for (binary, host, method, path) in run {
        assert_eq!(
            outcome(&replay, &connection(binary, host).sending(method, path, None)),
            "allow"
        );
    }
    assert!(!admit(&replay, "/usr/bin/ssh", "git.example.org").is_inspected());
}
