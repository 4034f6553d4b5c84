//! `policy update`, and the remedies that refusals offer.

use keyfence_policy::*;

use crate::rig::*;

fn update(layers: &Layers, line: &str) -> Layers {
    updated(layers, &flags(line.replace('@', HOST).split_whitespace()).parse().unwrap())
}

/// Splits a command as a POSIX shell would, for the quoting that remedies use.
pub fn shell_words(command: &str) -> Vec<String> {
    let (mut words, mut quoted, mut chars) = (vec![String::new()], false, command.chars());
    while let Some(c) = chars.next() {
        match c {
            '\'' => quoted = !quoted,
            ' ' if !quoted => words.push(String::new()),
            '\\' if !quoted => words.last_mut().unwrap().extend(chars.next()),
            _ => {
                assert!(
                    quoted || !"$`;&|<>()*?[]{}~!#\"\n".contains(c),
                    "{c} is bare in {command}"
                );
                words.last_mut().unwrap().push(c);
            }
        }
    }
    words
}

pub fn remedied(layers: &Layers, remedy: &str) -> Layers {
    updated(layers, &flags(shell_words(remedy).iter().skip(4).map(String::as_str)).parse().unwrap())
}

#[test]
fn a_merge_grants_no_pair_that_nobody_declared() {
    let both = update(
        &Layers::default(),
        "--rule-name e --add-endpoint @:443 --add-endpoint b.example.com:443 --binary /usr/bin/gh",
    );
    let engine =
        compile(&update(&both, "--rule-name e --add-endpoint @:443 --binary /usr/bin/curl"));
    assert_eq!(outcome(&engine, &connection(CURL, HOST)), "allow");
    assert_eq!(outcome(&engine, &connection(CURL, "b.example.com")), "binary_not_allowed");

    let shared = update(
        &Layers::default(),
        "--add-endpoint @:443:read-only --binary /usr/bin/gh --binary /usr/bin/curl",
    );
    let engine = compile(&update(&shared, "--add-allow @:443:POST:/a --binary /usr/bin/curl"));
    expect(&engine, "allow", &["POST /a"]);
    assert_eq!(outcome(&engine, &from(GH, "POST /a")), "request_not_allowed");
}

#[test]
fn repeating_an_update_changes_nothing() {
    for line in [
        "--add-endpoint @:443:read-only --binary /usr/bin/curl",
        "--add-endpoint @:443::rest --add-allow @:443:get:/a --binary /usr/bin/curl",
        "--add-deny @:443:PUT:/a",
    ] {
        let once = update(&Layers::default(), line);
        assert_eq!(update(&once, line), once, "{line}");
    }
}

#[test]
fn a_rule_keeps_what_the_access_level_allowed_and_stays_on_its_port() {
    let before = Layers::from_user(entries(&format!(
        "e: {{binaries: [{CURL}], endpoints: [{{host: {HOST}, ports: [443, 8443], access: read-only}}]}}"
    )));
    let engine = compile(&update(
        &before,
        "--add-allow @:443:POST:/v1/*:run --add-deny @:443:GET:/admin/**",
    ));
    expect(&engine, "allow", &["GET /a", "HEAD /", "OPTIONS /a", "POST /v1/a:run"]);
    expect(&engine, "denied_by_rule", &["GET /admin"]);
    assert_eq!(
        outcome(&engine, &Check { port: 8443, ..request("POST /v1/a:run") }),
        "request_not_allowed"
    );
    assert_eq!(outcome(&engine, &Check { port: 8443, ..request("GET /admin") }), "allow");
}

#[test]
fn a_deny_narrows_a_tunnel_or_a_providers_grant_and_nothing_more() {
    for before in
        [layers(None, [entry(CURL, &[""])]), layers(Some(entry(CURL, &["access: read-write"])), [])]
    {
        let engine = compile(&update(&before, "--add-deny @:443:POST:/a"));
        expect(&engine, "denied_by_rule", &["POST /a"]);
        expect(&engine, "allow", &["POST /b"]);
        assert!(!engine.check(&from(GH, "GET /b")).is_allowed());
    }
}

#[test]
fn removing_the_last_endpoint_removes_the_entry() {
    let before = update(
        &Layers::default(),
        "--add-endpoint [2001:db8::1]:443 --add-endpoint @:443 --binary /usr/bin/curl",
    );
    assert_eq!(
        Vec::from_iter(before.user.keys()),
        ["allow_2001_db8__1_443", "allow_api_example_com_443"]
    );
    assert!(
        update(&before, "--remove-endpoint @:443 --remove-rule allow_2001_db8__1_443")
            .user
            .is_empty()
    );
}

#[test]
fn without_a_binary_the_default_is_taken_and_named() {
    let update = flags(["--add-endpoint", "pypi.org:443:read-only"]).parse().unwrap();
    let update: Update = serde_json::from_str(&serde_json::to_string(&update).unwrap()).unwrap();
    let merged = update.apply(&Entries::new(), |_| vec![CURL.parse().unwrap()]).unwrap();
    assert_eq!(merged.notes, ["no --binary was given, so pypi.org:443 is for /usr/bin/curl"]);
}

#[test]
fn a_rule_that_turns_a_tunnel_into_an_inspected_endpoint_says_so() {
    let update = flags(["--add-allow", "api.example.com:443:GET:/a"]).parse().unwrap();
    let merged = update.apply(&layers(None, [entry(CURL, &[""])]).user, |_| Vec::new()).unwrap();
    assert!(merged.notes[0].contains("is now inspected"));
}

#[test]
fn a_bad_update_says_what_is_wrong() {
    let before =
        layers(None, [entry(CURL, &["access: read-only"]), entry(GH, &["access: read-only"])]);
    let lines = [
        "",
        "--binary /bin/a --remove-rule e1",
        "--add-endpoint a.com",
        "--add-endpoint https://a.com",
        "--add-endpoint a.com:0",
        "--add-endpoint a.com:443:readonly",
        "--add-endpoint a.com:443:full:mcp",
        "--add-endpoint a.com:443::::fast",
        "--add-endpoint a.com:443",
        "--add-allow a.com:443:GET",
        "--add-allow api.example.com:443:GET:/a",
        "--remove-rule e3",
        "--remove-rule _provider_hub",
        "--remove-endpoint a.com:443",
        "--rule-name _provider_x --add-endpoint a.com:443",
    ];
    let report = lines.map(|line| {
        let merged = flags(line.split_whitespace())
            .parse()
            .and_then(|update| update.apply(&before.user, |_| Vec::new()));
        format!("{line}\n    {}", merged.unwrap_err())
    });
    insta::assert_snapshot!(report.join("\n"));
}

#[test]
fn a_remedy_allows_the_request_and_not_its_neighbours() {
    let provider = entry(
        GH,
        &[
            "access: read-only",
            "path: /graphql, protocol: graphql, access: read-only, deny_rules: [{fields: [merge]}]",
        ],
    );
    let before =
        layers(Some(provider), [entry("/bin/ws", &["protocol: websocket, access: read-only"])]);
    let checks = [
        request("GET /user"),
        from(GH, "POST /a/*/it's$(id)"),
        from(GH, "POST /a//b;c?_method=PUT"),
        from(GH, "GET /@scope%2fname"),
        from(GH, r#"POST /graphql {"query":"mutation{a}"}"#),
        from("/opt/my tool[1]*", "PUT /a"),
        from("/bin/ws", "WEBSOCKET_TEXT /ws hi"),
        connection(CURL, "2001:db8::1"),
    ];
    for check in checks {
        let engine =
            compile(&remedied(&before, &denial(&compile(&before), &check).remedy("box").unwrap()));
        assert_eq!(outcome(&engine, &check), "allow", "{check}");
        assert!(!engine.check(&from(&check.binary, "POST /a/b/it's$(id)")).is_allowed(), "{check}");
    }
}
