//! The commands that need only files: `policy lint`, `check` and `export`.

use keyfence_tests::{Command, keyfence};
use serde_json::json;

const POLICY: &str = "version: 1
network_policies:
  docs:
    endpoints:
      - host: Docs.Test
        port: \"443\"
        rules: [{allow: {method: get, path: /pages/**}}]
        deny_rules: [{path: /pages/private/**}]
      - {host: '*.lan.test', port: 443, allowed_ips: [10.1.0.0/16]}
    binaries: [/usr/bin/curl]
";

fn on_file(command: &str, policy: impl Into<Vec<u8>>) -> Command {
    keyfence(command.split(' ')).stdin(policy)
}

#[test]
fn lint_gives_the_line_and_cause_of_a_mistake() {
    on_file("policy lint -", POLICY).run().success().stdout_has("the policy is valid");
    let misspelt = on_file("policy lint -", POLICY.replace("port: \"", "prot: \""));
    misspelt.run().exit_code(1).stderr_has("-:6:9: unknown key `prot`; did you mean `port`?");
    let url = on_file("policy lint -", POLICY.replace("Docs.Test", "https://docs.test"));
    url.run().exit_code(1).stderr_has("-:5:");
    on_file("policy lint /dev/zero", "").run().exit_code(1).stderr_has("4 MiB");
}

#[test]
fn check_answers_one_request_with_its_exit_status() {
    for (request, status, answer) in [
        ("--host docs.test --path /pages/a", 0, "allow"),
        ("--host docs.test --path /pages/private/a", 1, "deny"),
        ("--host docs.test --path /pages/a --header X-HTTP-Method:DELETE", 1, "deny"),
        ("--host db.lan.test --address 10.1.2.3", 0, "allow"),
        ("--host db.lan.test --address 10.2.2.3", 1, "deny"),
    ] {
        let command = format!("policy check --policy - --binary /usr/bin/curl {request}");
        on_file(&command, POLICY).run().exit_code(status).stdout_has(answer);
    }
}

#[test]
fn check_answers_a_batch_line_by_line() {
    let line = |method| {
        let request = json!({
            "binary": "/usr/bin/gh", "host": "api.github.com", "port": 443,
            "method": method, "path": "/repos/acme/site/pulls/1/reviews",
        });
        format!("{request}\n")
    };
    let command = on_file("policy check --profile github --batch -", line("GET") + &line("POST"));
    let answers = command.run().success().json_lines();
    assert_eq!(Vec::from_iter(answers.iter().map(|a| &a["decision"])), ["allow", "deny"]);
    assert_eq!(answers[1]["rule"], "_provider_github");
}

#[test]
fn export_prints_the_same_cedar_however_the_file_was_saved() {
    let export = |file: Vec<u8>| on_file("policy export --policy - --format cedar", file).run();
    let clean = export(POLICY.into()).success().stdout_has("permit").stdout_has("forbid");
    let windows = format!("\u{feff}{}", POLICY.replace('\n', "\r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(export(wide).stdout, clean.stdout_has("\"docs.test\"").stdout);
}
