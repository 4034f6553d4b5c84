//! GraphQL, JSON-RPC, MCP and WebSocket rules.

use keyfence_policy::*;
use serde_json::json;

use crate::rig::*;

const UNREADABLE: &str = "body_not_inspectable";
const GRAPHQL: &str = "path: /graphql, protocol: graphql";

#[track_caller]
fn expect_graphql(engine: &Engine, wanted: &str, documents: &[&str]) {
    for document in documents {
        expect(engine, wanted, &[&format!("POST /graphql {}", json!({ "query": document }))]);
    }
}

fn tool(name: &str) -> String {
    format!(
        "POST /mcp {}",
        json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": name } })
    )
}

#[test]
fn a_read_only_grant_refuses_mutations_however_they_are_sent() {
    let engine = engine(&["access: read-write", &format!("{GRAPHQL}, access: read-only")]);
    expect_graphql(&engine, "allow", &["{ viewer { login } }", "# mutation\nquery Q { a }"]);
    expect_graphql(&engine, "request_not_allowed", &["mutation { a }", "subscription { a }"]);
    expect(&engine, "allow", &["POST /issues", "GET /graphql?query=%7Ba%7D"]);
    expect(
        &engine,
        "request_not_allowed",
        &[
            r#"POST /graphql [{"query":"{a}"},{"query":"mutation{a}"}]"#,
            r#"POST /graphql {"query":"query A{a} mutation B{b}","operationName":"B"}"#,
            r#"POST /GraphQL/ {"query":"mutation{a}"}"#,
        ],
    );
    expect(&engine, UNREADABLE, &["GET /graphql?query=mutation%7Ba%7D"]);
    let raw = with_header("POST /graphql mutation{a}", "content-type", "application/graphql");
    assert_eq!(outcome(&engine, &raw), "request_not_allowed");
}

#[test]
fn field_rules_see_through_aliases_and_fragments() {
    let engine = engine(&[&format!(
        "{GRAPHQL}, rules: [allow: {{operation_type: mutation, fields: ['add*', close]}}, allow: {{operation_name: 'Get?'}}],
         deny_rules: [{{fields: [addReview]}}]"
    )]);
    expect_graphql(
        &engine,
        "allow",
        &["mutation { addReview: addComment { addReview } close }", "query GetA { x }"],
    );
    expect_graphql(
        &engine,
        "request_not_allowed",
        &["mutation { addComment close: merge }", "query GetAll { x }"],
    );
    expect_graphql(
        &engine,
        "denied_by_rule",
        &[
            "mutation { close addComment: addReview }",
            "mutation { ... on Mutation { ...A } } fragment A on Mutation { ...A ...B } fragment B on Mutation { addReview }",
        ],
    );
}

#[test]
fn what_cannot_be_inspected_is_denied_whatever_rest_allows() {
    let graphql = entry(CURL, &[&format!("{GRAPHQL}, access: full, graphql_max_body_bytes: 1000")]);
    let engine = compile(&layers(None, [graphql, entry(CURL, &["protocol: rest, access: full"])]));
    expect_graphql(
        &engine,
        UNREADABLE,
        &[
            "{ a",
            "{ ...Missing }",
            "query A { a } query B { b }",
            "type T { a: Int }",
            "{ a #\r b\n }",
            &"{a".repeat(300),
            &format!("{{ {} }}", "a ".repeat(600)),
        ],
    );
    expect(
        &engine,
        UNREADABLE,
        &[
            "POST /graphql",
            "POST /graphql []",
            "PUT /graphql {}",
            r#"POST /graphql {"query":"{a}","query":"mutation{a}"}"#,
            r#"POST /graphql {"query":"{a}","Query":"mutation{a}"}"#,
            r#"POST /graphql {"query":"{a}"} {"query":"mutation{a}"}"#,
            r#"POST /graphql {"query":"{a}","x":"&query=mutation{a}&"}"#,
            r#"POST /graphql?query=mutation{a} {"query":"{a}"}"#,
        ],
    );
    let sound = r#"POST /graphql {"query":"{a}"}"#;
    expect(&engine, "allow", &[sound]);
    for (name, value) in
        [("content-encoding", "gzip"), ("content-type", "application/json; charset=utf-7")]
    {
        assert_eq!(outcome(&engine, &with_header(sound, name, value)), UNREADABLE);
    }
    let admission = admit(&engine, CURL, HOST);
    assert_eq!(admission.body_limit(&head("POST", "/graphql")), Some(1000));
    assert_eq!(admission.body_limit(&head("POST", "/other")), None);
    assert_eq!(admission.decide(&head("POST", "/graphql"), None).unwrap_err().code(), UNREADABLE);
}

#[test]
fn a_persisted_query_is_judged_as_registered_or_denied() {
    let registry = "graphql_persisted_queries: {q: {operation_type: query, fields: [a]}, m: {operation_type: mutation, fields: [a]}}";
    let hash = |hash| {
        format!(
            "POST /graphql {}",
            json!({ "extensions": { "persistedQuery": { "sha256Hash": hash } } })
        )
    };
    let open =
        format!("{GRAPHQL}, access: read-only, persisted_queries: allow_registered, {registry}");
    expect(&engine(&[&open]), "allow", &[&hash("q")]);
    expect(&engine(&[&open]), "request_not_allowed", &[&hash("m")]);
    expect(&engine(&[&open]), UNREADABLE, &[&hash("other")]);
    expect(&engine(&[&format!("{GRAPHQL}, access: full, {registry}")]), UNREADABLE, &[&hash("q")]);

    let provider =
        entry(GH, &[&format!("{GRAPHQL}, access: full, deny_rules: [{{fields: [merge]}}]")]);
    expect(&compile(&layers(Some(provider), [entry(CURL, &[&open])])), UNREADABLE, &[&hash("q")]);
}

#[test]
fn a_more_specific_endpoint_does_not_blind_a_providers_graphql_deny() {
    let provider = entry(
        GH,
        &["path: '/graph*', protocol: graphql, access: full, deny_rules: [{fields: [merge]}]"],
    );
    let engine = compile(&layers(
        Some(provider),
        [entry(CURL, &["path: /graphql, protocol: rest, access: full"])],
    ));
    expect_graphql(&engine, "denied_by_rule", &["mutation { merge }"]);
    expect_graphql(&engine, "allow", &["mutation { comment }"]);
}

#[test]
fn one_denied_json_rpc_call_denies_its_batch() {
    let engine = engine(&[
        "protocol: json-rpc, rules: [allow: {method: '*'}], deny_rules: [{method: 'wipe[1]'}]",
    ]);
    expect(&engine, "allow", &[r#"POST / [{"method":"a"},{"method":"wipe1"}]"#]);
    expect(&engine, "denied_by_rule", &[r#"POST / [{"method":"a"},{"method":"w\u0069pe[1]"}]"#]);
    expect(&engine, UNREADABLE, &["GET /", r#"POST / {"result":1}"#, r#"POST / {"method":1}"#]);
}

#[test]
fn mcp_rules_judge_tools_and_let_the_protocol_work() {
    let engine = engine(&["path: /mcp, protocol: mcp, mcp: {allow_all_known_mcp_methods: true},
        rules: [allow: {tool: {any: ['get_*', search]}}], deny_rules: [{params: {name: '*secret*'}}]"]);
    expect(
        &engine,
        "allow",
        &[
            &tool("get_issue"),
            &tool("search"),
            "GET /mcp",
            r#"POST /mcp {"method":"initialize"}"#,
            r#"POST /mcp {"id":1,"result":{}}"#,
        ],
    );
    expect(
        &engine,
        "request_not_allowed",
        &[&tool("delete"), r#"POST /mcp {"method":"vendor/run"}"#, "GET /other"],
    );
    expect(&engine, "denied_by_rule", &[&tool("get_secrets")]);
    expect(
        &engine,
        UNREADABLE,
        &[
            &tool("get_a b"),
            r#"POST /mcp {"method":"tools/call"}"#,
            r#"POST /mcp {"method":"tools/call","params":{"name":"search"},"paramſ":{"name":"delete"}}"#,
        ],
    );
}

#[test]
fn websocket_text_needs_its_own_permission() {
    let read_only = engine(&["protocol: websocket, access: read-only"]);
    expect(&read_only, "allow", &["GET /ws"]);
    expect(&read_only, "request_not_allowed", &["WEBSOCKET_TEXT /ws hi"]);
    expect(
        &engine(&["protocol: websocket, access: read-write"]),
        "allow",
        &["WEBSOCKET_TEXT /ws hi"],
    );
    assert!(admit(&read_only, CURL, HOST).inspects_messages(&head("GET", "/ws")));
    assert!(
        !admit(&engine(&["access: read-only"]), CURL, HOST).inspects_messages(&head("GET", "/ws"))
    );
}

#[test]
fn graphql_rules_judge_subscribe_and_start_messages() {
    let engine = engine(&["protocol: websocket,
        rules: [allow: {method: GET, path: /ws}, allow: {operation_type: subscription, fields: [news]}]"]);
    let message = |kind, query| {
        format!("WEBSOCKET_TEXT /ws {}", json!({ "type": kind, "payload": { "query": query } }))
    };
    expect(
        &engine,
        "allow",
        &["GET /ws", &message("subscribe", "subscription{news}"), &message("connection_init", "")],
    );
    expect(&engine, "request_not_allowed", &[&message("start", "mutation{news}")]);
    expect(&engine, UNREADABLE, &["WEBSOCKET_TEXT /ws hello", &message("next", "")]);
}
