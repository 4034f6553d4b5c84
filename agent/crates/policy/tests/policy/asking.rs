//! What a person's approval can let through, and what it cannot.

use http::{HeaderMap, Method};
use keyfence_policy::ask::Lasting;
use keyfence_policy::{
    Caller, Denial, Destination, Engine, Entries, Guardrails, Layers, Links, Permit, Policy,
    Request, export,
};

const GH: &str = "/usr/bin/gh";
const CURL: &str = "/usr/bin/curl";
const ASKS_FOR_POSTS: &str = "access: full, ask_rules: [{method: POST}]";

/// One entry, which gives gh and no other an endpoint at api.test.
fn entries(fields: &str) -> Entries {
    let entry =
        format!("{{endpoints: [{{host: api.test, port: 443, {fields}}}], binaries: [{GH}]}}");
    let yaml = format!("version: 1\nnetwork_policies: {{api: {entry}}}");
    Policy::parse("policy.yaml", yaml.as_bytes()).unwrap().network
}

fn engine(layers: &Layers) -> Engine {
    Engine::compile(layers, &Guardrails::default(), &Links::new()).unwrap().asking()
}

fn post(engine: &Engine, binary: &str, approved: bool, body: &str) -> Result<Permit, Denial> {
    let admit = if approved { Engine::admit_approved } else { Engine::admit };
    let admission = admit(engine, &Caller::new(binary), &Destination::new("api.test", 443))?;
    admission.decide(&Request::new(&Method::POST, "/", &HeaderMap::new()), Some(body.as_bytes()))
}

#[test]
fn an_approval_reaches_only_public_addresses_or_those_that_an_endpoint_lists() {
    let engine =
        engine(&Layers::from_user(entries("access: read-only, allowed_ips: [10.1.0.0/16]")));
    let reaches = |binary| {
        let permit = post(&engine, binary, true, "").unwrap();
        ["93.184.216.34", "10.1.0.1", "10.2.0.1", "127.0.0.1"]
            .map(|address| permit.check_address(address.parse().unwrap()).is_ok())
    };
    assert_eq!(reaches(CURL), [true, false, false, false]);
    assert_eq!(reaches(GH), [false, true, false, false]);
}

#[test]
fn a_providers_deny_rule_reads_the_body_of_an_approved_request_from_any_binary() {
    let fields = "protocol: graphql, access: full, deny_rules: [{operation_type: mutation}]";
    let engine = engine(&Layers { providers: entries(fields), ..Layers::default() });
    assert!(post(&engine, CURL, false, "").unwrap_err().is_askable());
    assert!(post(&engine, CURL, true, r#"{"query": "{ a }"}"#).unwrap().is_approved());
    let denial = post(&engine, CURL, true, r#"{"query": "mutation { a }"}"#).unwrap_err();
    assert_eq!((denial.code(), denial.is_askable()), ("denied_by_rule", false));
}

#[test]
fn a_waiver_is_for_one_binary_and_does_not_count_under_a_global_policy() {
    let mut user = entries("access: full");
    user["api"].binaries.push(CURL.parse().unwrap());
    let mut layers = Layers { providers: entries(ASKS_FOR_POSTS), user, global: None };
    let held = post(&engine(&layers), GH, false, "").unwrap_err();
    let Some(Lasting::Waivers(waivers)) = Lasting::for_refusal(&held) else { panic!("{held}") };
    let waived = engine(&layers).waiving(&waivers);
    assert!(post(&waived, GH, false, "").is_ok());
    assert_eq!(post(&waived, CURL, false, "").unwrap_err().code(), "approval_required");

    layers.global = Some(entries("access: full"));
    let global = engine(&layers).waiving(&waivers);
    assert_eq!(post(&global, GH, false, "").unwrap_err().code(), "approval_required");
    assert!(post(&global, GH, true, "").is_ok() && post(&global, CURL, true, "").is_err());
}

#[test]
fn the_export_marks_an_ask_rule() {
    let layers = Layers::from_user(entries(ASKS_FOR_POSTS));
    let cedar = export(&layers, &Guardrails::default(), &Links::new());
    assert_eq!(cedar.matches("@unless_approved").count(), 1);
}
