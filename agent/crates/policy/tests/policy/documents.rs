//! Files as people save them, and what they are told when one is wrong.

use keyfence_policy::*;

const CLEAN: &str = "\
version: 1
process:
  run_as_user: '1000'
network_policies:
  api:
    endpoints:
      - host: api.example.com
        port: 443
        protocol: rest
        rules:
          - allow: {method: GET, path: /v1/**, query: {v: '1.10', page: '1'}}
    binaries:
      - path: /usr/bin/curl
";

fn parse(text: impl AsRef<[u8]>) -> Result<Policy, document::Error> {
    Policy::parse("p.yaml", text.as_ref())
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_policy() {
    let clean = parse(CLEAN).unwrap();
    let marked = format!("\u{FEFF}{CLEAN}");
    let json = serde_json::to_string_pretty(&clean).unwrap();
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        json.replace("  ", "\t").into(),
        serde_json::to_vec(&clean).unwrap(),
        format!("---\n{CLEAN}---\n").into(),
        CLEAN.replace("443", "\"443\"").into(),
        CLEAN.replace('\'', "").into(),
        CLEAN.replace("GET", "get").into(),
        CLEAN.replace("api.example.com", "API.Example.com.").into(),
        CLEAN.replace("- path: ", "- ").into(),
        document::write(&clean).into(),
    ];
    for variant in variants {
        assert_eq!(parse(&variant).as_ref(), Ok(&clean), "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn anchors_and_merge_keys_are_resolved_with_own_keys_winning() {
    let policy = parse(
        "version: 1
network_policies:
  a:
    binaries: &tools [/usr/bin/curl]
    endpoints:
      - &base {host: a.example.com, port: 443, access: read-only}
  b:
    binaries: *tools
    endpoints:
      - {host: b.example.com, <<: [{port: 8443}, *base]}",
    )
    .unwrap();
    let merged = &policy.network["b"].endpoints[0];
    assert_eq!(merged.to_string(), "b.example.com:8443");
    assert_eq!(merged.access, Some(Access::ReadOnly));
    assert_eq!(policy.network["b"].binaries, policy.network["a"].binaries);
}

#[test]
fn a_mistake_is_reported_with_file_line_and_cause() {
    let rules =
        "rules:\n          - allow: {method: GET, path: /v1/**, query: {v: '1.10', page: '1'}}";
    let edits = [
        ("version: 1", "version: 2"),
        ("version: 1", ""),
        ("version: 1", "version: 1\nnetwork_middlewares: {}"),
        ("version: 1", "version: 1\nfilesystem_policy:\n  read_write: [/tmp, //]"),
        ("version: 1", "version: 1\nfilesystem_policy:\n  read_only: [/usr/../etc]"),
        ("network_policies", "network_policy"),
        ("'1000'", "0"),
        ("'1000'", "4294967295"),
        ("  api:", "  _provider_github:"),
        ("        port", "\tport"),
        ("  run_as_user", "\trun_as_user"),
        ("    binaries", "    \tbinaries"),
        ("port: 443", "port: 443\n        port: 80"),
        ("port: 443", "port: https"),
        ("port: 443", "port: 70000"),
        ("port: 443", "prot: 443"),
        ("port: 443", "ports: 443"),
        ("port: 443", "port: 443\n        allowed_ips: [10.0.0.0/8, '::ffff:169.254.0.1']"),
        ("port: 443", "port: 443\n        allowed_ips: [0.0.0.0/0]"),
        ("port: 443", "port: 443\n        access: full"),
        ("port: 443", "port: 443\n        enforcement: warn"),
        ("port: 443", "port: 443\n        deny_rules: []"),
        ("port: 443", "port: 443\n        deny_rules:"),
        ("api.example.com", "https://api.example.com/v1"),
        ("api.example.com", "api.example.com:443"),
        ("api.example.com", "*.example.com"),
        ("api.example.com", "'*.com'"),
        ("api.example.com", "api.eu-*.example.com"),
        ("api.example.com", "0x7f.1"),
        ("rest", "sql"),
        ("rest", "tcp"),
        ("rest", "graphql"),
        (rules, "rules: [{method: GET, path: /}]"),
        ("method: GET, ", ""),
        ("GET", "GET|POST"),
        ("/v1/**", "v1/**"),
        ("/v1/**", "'/v1/[a'"),
        ("- path: /usr/bin/curl", "- pth: /usr/bin/curl"),
        ("/usr/bin/curl", "\"curl\\e[2J\""),
        ("/usr/bin/curl", "/usr/bin/curl\n---\nversion: 1"),
        ("/usr/bin/curl", "/usr/bin/curl\0"),
    ];
    let report = edits.map(|(from, to)| {
        let error = parse(CLEAN.replacen(from, to, 1)).expect_err(to);
        format!("{to:?}\n    {error}")
    });
    insta::assert_snapshot!(report.join("\n"));
}

#[test]
fn a_file_past_a_limit_is_refused() {
    let mut bomb = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
    for level in 1..30 {
        bomb += &format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(9));
    }
    let cases = [
        ("#".repeat(document::MAX_BYTES + 1), "larger than the limit"),
        ("[".repeat(100_000), "nested deeper"),
        ("- ".repeat(100_000), "nested deeper"),
        (bomb, "aliases expand"),
        ("a: &a [*a]".to_owned(), "contains it"),
    ];
    for (text, cause) in cases {
        let error = parse(text).unwrap_err();
        assert!(error.cause.contains(cause), "{error}");
    }
}

#[test]
fn json_from_an_untrusted_caller_is_validated_like_a_file() {
    let json = serde_json::to_string(&parse(CLEAN).unwrap()).unwrap();
    for (from, to) in
        [("\"api\"", "\"_provider_x\""), ("443", "0"), ("1000", "root"), ("api.example", "*")]
    {
        assert!(serde_json::from_str::<Policy>(&json.replace(from, to)).is_err(), "{to}");
    }
}

#[test]
fn lint_names_what_has_no_effect_and_what_differs_from_openshell() {
    let text = "\
version: 1
landlock: {compatibility: best_effort}
network_policies:
  idle:
    endpoints:
      - {host: localhost, port: 80}
      - {host: a.example.com, port: 443, protocol: rest, enforcement: enforce}
      - {port: 443, allowed_ips: [10.0.0.0/8], request_body_credential_rewrite: true}
  busy:
    binaries: [/usr/bin/curl]
    endpoints:
      - host: b.example.com
        port: 443
        tls: skip
        access: read-write
        deny_rules:
          - {path: /repos/*/hooks}
          - {path: '/search?q=secret'}
          - {path: '/users/{id}'}
";
    let (_, warnings) = lint::file("p.yaml", text.as_bytes()).unwrap();
    insta::assert_snapshot!(Vec::from_iter(warnings.iter().map(ToString::to_string)).join("\n"));
}
