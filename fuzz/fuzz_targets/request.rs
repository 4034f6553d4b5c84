//! Paths, queries, and GraphQL, JSON-RPC and MCP bodies: no spelling gets past a deny rule.
#![cfg_attr(fuzzing, no_main)]
#![allow(clippy::unwrap_used)]

use std::sync::LazyLock;

use keyfence_policy::{Admission, Caller, Destination, Engine, Layers, Policy};

const POLICY: &str = "
version: 1
network_policies:
  all:
    binaries: [/bin/client]
    endpoints:
      - {host: a.test, port: 443, access: full, allow_encoded_slash: true, deny_rules: [{method: '*', path: '/admin/**'}, {method: GET, path: /q, query: {k: 'v*'}}]}
      - {host: a.test, port: 443, path: /graphql, protocol: graphql, access: read-only}
      - {host: a.test, port: 443, path: /rpc, protocol: json-rpc, rules: [{allow: {method: ping}}]}
      - {host: a.test, port: 443, path: /mcp, protocol: mcp, rules: [{allow: {method: tools/call, tool: 'get_*'}}]}
";

static ADMISSION: LazyLock<Admission> = LazyLock::new(|| {
    let layers = Layers::from_user(Policy::parse("policy", POLICY.as_bytes()).unwrap().network);
    let engine = Engine::compile(&layers, &Default::default(), &Default::default()).unwrap();
    engine.admit(&Caller::new("/bin/client"), &Destination::new("a.test", 443)).unwrap()
});

keyfence_fuzz::target!(check);

fn check(input: &[u8]) -> Option<()> {
    let (head, body) = keyfence_fuzz::request(input)?;
    let request = keyfence_fuzz::judged(&head);
    match ADMISSION.decide(&request, Some(body)) {
        Ok(_) => {
            assert!(!request.path().to_lowercase().starts_with("/admin/"));
            assert!(request.path().split('/').all(|segment| segment != ".."));
        }
        Err(denial) => {
            assert_ne!(denial.code(), "policy_error");
            assert!(!format!("{denial}{:?}", denial.remedy("dev")).contains(char::is_control));
        }
    }
    Some(())
}
