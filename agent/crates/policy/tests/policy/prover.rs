//! Each risk that the prover reports, beside the nearest policy that does not have it.

use keyfence_policy::prove::{CredentialScope, Finding, Risk, Setting, against, prove};
use keyfence_policy::*;

use crate::rig::*;

fn setting(layers: &Layers) -> Setting {
    let scope = |(name, entry): (&String, &Entry)| CredentialScope {
        provider: name.clone(),
        hosts: entry.endpoints.iter().filter_map(|endpoint| endpoint.host.clone()).collect(),
        binaries: entry.binaries.clone(),
        token_scopes: Vec::new(),
    };
    Setting {
        credentials: layers.providers.iter().map(scope).collect(),
        writable: vec!["/sandbox".into()],
    }
}

fn findings(layers: &Layers, setting: &Setting) -> Vec<Finding> {
    let findings = prove(layers, &Links::new(), setting).unwrap();
    let engine = compile(layers);
    for witness in findings.iter().flat_map(|finding| &finding.witnesses) {
        assert!(engine.check(witness).is_allowed(), "{witness}");
    }
    findings
}

fn risks(provider: Entry, user: impl IntoIterator<Item = Entry>) -> Vec<Risk> {
    let layers = layers(Some(provider), user);
    let mut risks: Vec<_> =
        findings(&layers, &setting(&layers)).iter().map(|finding| finding.risk).collect();
    risks.dedup();
    risks
}

fn read_only(binary: &str) -> Entry {
    entry(binary, &["access: read-only"])
}

fn lines(findings: &[Finding]) -> String {
    Vec::from_iter(findings.iter().map(ToString::to_string)).join("\n")
}

#[test]
fn an_entry_widens_a_credential_only_by_what_the_provider_neither_allows_nor_denies() {
    let provider = || entry(GH, &["access: read-only, deny_rules: [{path: /admin/**}]"]);
    let rule = |binary, rule: &str| [entry(binary, &[&format!("rules: [allow: {rule}]")])];
    assert_eq!(risks(provider(), rule(GH, "{method: GET, path: /a/**}")), []);
    assert_eq!(risks(provider(), rule(GH, "{method: PUT, path: /Admin/*}")), []);
    assert_eq!(
        risks(provider(), rule(GH, "{method: PUT, path: '/admi?/*'}")),
        [Risk::WidenedCredential]
    );
    // gh started by the listed shell has the shell's reach, and still holds the credential.
    assert_eq!(
        risks(provider(), rule("/bin/sh", "{method: PUT, path: /a}")),
        [Risk::WidenedCredential]
    );
    let rewrite = entry(GH, &["access: read-only, request_body_credential_rewrite: true"]);
    assert_eq!(risks(provider(), [rewrite]), [Risk::WidenedCredential]);
}

#[test]
fn what_an_ask_rule_holds_counts_as_allowed() {
    let asking = entry(GH, &["access: full, ask_rules: [{path: /**}]"]);
    let layers = layers(Some(read_only(GH)), [asking]);
    let found = prove(&layers, &Links::new(), &setting(&layers)).unwrap();
    assert!(
        found.iter().any(|finding| finding.risk == Risk::WidenedCredential),
        "{}",
        lines(&found)
    );
}

#[test]
fn a_credential_within_reach_of_foreign_code_or_hosts_is_a_risk() {
    assert_eq!(risks(read_only("/opt/tool/**"), []), []);
    for binary in ["/usr/bin/python3.13", "/opt/*/bin/node", "/usr/bin/*"] {
        assert_eq!(risks(read_only(binary), []), [Risk::CredentialInInterpreter], "{binary}");
    }
    for binary in ["/sandbox/bin/gh", "/*/gh"] {
        assert_eq!(risks(read_only(binary), []), [Risk::CredentialInWritableBinary], "{binary}");
    }
    let mut wide = read_only(GH);
    wide.endpoints[0].host = Some("*.example.com".parse().unwrap());
    assert_eq!(risks(wide, []), [Risk::CredentialAtWildcardHost]);
    assert_eq!(risks(entry("/usr/bin/node", &["protocol: rest"]), []), []);

    let bound = layers(
        None,
        [entry("/usr/bin/node", &["access: read-only, credential_binding: {provider: key}"])],
    );
    assert_eq!(findings(&bound, &Setting::default())[0].risk, Risk::CredentialInInterpreter);
}

#[test]
fn an_unchecked_route_to_a_credentialed_host_is_a_risk() {
    assert_eq!(risks(read_only(GH), [entry(CURL, &[""])]), [Risk::UninspectedRoute]);
    assert_eq!(
        risks(read_only(GH), [entry(CURL, &["access: read-only, enforcement: audit"])]),
        [Risk::AuditOnlyRoute]
    );
    assert_eq!(risks(read_only(GH), [read_only(CURL)]), []);
}

#[test]
fn a_deny_rule_that_protects_less_than_it_seems_to_is_a_risk() {
    let graphql = "path: /graphql, protocol: graphql, access: read-write";
    let rest = "access: read-write, deny_rules: [{method: POST, path: /pulls/*/reviews}]";
    assert_eq!(risks(entry(GH, &[rest]), []), []);
    assert_eq!(
        risks(entry(GH, &[rest, &format!("{graphql}, deny_rules: [{{fields: [addReview]}}]")]), []),
        []
    );
    let layers = layers(
        None,
        [
            entry(GH, &[rest, graphql]),
            entry(
                CURL,
                &[
                    "path: /v1/**, access: full, deny_rules: [{path: /v2/*}, {path: /v1/a/../b}, {method: DELTE}, {path: '/v1/a?b=c'}]",
                    "path: /gql, protocol: graphql, access: read-only, deny_rules: [{fields: [viewer.email]}]",
                    "access: full, enforcement: audit, deny_rules: [{path: /a}]",
                ],
            ),
        ],
    );
    insta::assert_snapshot!(lines(&findings(&layers, &Setting::default())));
}

#[test]
fn token_scopes_far_beyond_the_rules_are_a_risk() {
    let excess = |endpoint: &str| {
        let layers = layers(Some(entry(GH, &[endpoint])), []);
        let mut setting = setting(&layers);
        setting.credentials[0].token_scopes =
            ["read:org", "repo", "delete_repo"].map(String::from).into();
        lines(&findings(&layers, &setting))
    };
    assert!(
        excess("access: read-only").contains("has `repo`, `delete_repo`, but the rules only read")
    );
    assert!(excess("access: read-write").contains("has `delete_repo`, but"));
    assert_eq!(excess("protocol: rest, access: full"), "");
}

#[test]
fn against_shows_what_a_change_newly_allows() {
    let old = layers(
        None,
        [entry(
            CURL,
            &[
                "rules: [allow: {method: GET, path: /v1/**}, allow: {method: PUT, path: /tags, query: {name: 'v*'}}], deny_rules: [{path: /v1/keys/*}]",
                "path: /graphql, protocol: graphql, access: read-only",
                "path: /mcp, protocol: mcp, rules: [allow: {tool: 'get_*'}]",
            ],
        )],
    );
    let mut new = layers(
        None,
        [entry(
            CURL,
            &[
                "rules: [allow: {method: GET, path: /v1/**}, allow: {method: PUT, path: /tags, query: {name: 'v**'}}], deny_rules: [{path: /v1/keys/*/raw}]",
                "path: /graphql, protocol: graphql, rules: [allow: {operation_type: query}, allow: {fields: [addComment]}]",
                "path: /mcp, protocol: mcp, rules: [allow: {tool: 'get*'}]",
            ],
        )],
    );
    new.user.extend(entries(
        "db: {binaries: [/usr/bin/psql], endpoints: [{host: '*.db.example.com', port: 5432}]}",
    ));
    insta::assert_snapshot!(lines(&against(&new, &old, &Links::new()).unwrap()));
    assert_eq!(against(&new, &new, &Links::new()).unwrap(), []);
}

#[test]
fn against_sees_through_a_rewording_and_notices_wider_addresses() {
    let changes = |new: &str, old: &str| {
        against(
            &layers(None, [entry(CURL, &[new])]),
            &layers(None, [entry(CURL, &[old])]),
            &Links::new(),
        )
        .unwrap()
    };
    let split =
        "rules: [allow: {method: GET, path: '/[a-m]*'}, allow: {method: GET, path: '/[!a-m]*'}]";
    assert_eq!(changes("rules: [allow: {method: GET, path: '/?*'}]", split), []);
    let wider = changes("allowed_ips: [10.0.0.0/15]", "allowed_ips: [10.0.0.0/16]");
    assert_eq!(wider[0].witnesses[0].address, Some([10, 1, 0, 0].into()));
}

#[test]
fn against_tells_one_label_from_several() {
    let at = |host: &str, rest: &str| {
        let mut entry = entry(CURL, &[rest]);
        entry.endpoints[0].host = Some(host.parse().unwrap());
        layers(None, [entry])
    };
    let (new, old) =
        (at("**.example.com", "access: read-only"), at("*.example.com", "protocol: rest"));
    let findings = against(&new, &old, &Links::new()).unwrap();
    let mut hosts =
        Vec::from_iter(findings.iter().map(|finding| finding.witnesses[0].host.as_str()));
    hosts.sort_unstable();
    assert_eq!(hosts, ["x.example.com", "x.x.example.com"]);
}

#[test]
fn many_deny_rules_with_several_stars_do_not_overwhelm_the_search() {
    let denies =
        Vec::from_iter((0..40).map(|n| format!("{{path: '/repos/*/kind{n}/*/action{n}/**'}}")))
            .join(",");
    let provider = entry(
        GH,
        &[&format!("rules: [allow: {{method: '*', path: /repos/**}}], deny_rules: [{denies}]")],
    );
    assert_eq!(
        risks(provider, [entry(GH, &["rules: [allow: {method: PUT, path: /repos/*/**}]"])]),
        []
    );
}

#[test]
fn what_the_prover_cannot_finish_is_a_finding() {
    let keys = Vec::from_iter((0..20).map(|n| format!("k{n}: a"))).join(",");
    let new = layers(
        None,
        [entry(CURL, &[&format!("rules: [allow: {{method: GET, path: /, query: {{{keys}}}}}]")])],
    );
    assert_eq!(against(&new, &Layers::default(), &Links::new()).unwrap()[0].risk, Risk::Undecided);
}
