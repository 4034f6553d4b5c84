//! Git rules: what they allow, and what the prover, drafts and guardrails make of them.

use keyfence_policy::drafts::Drafts;
use keyfence_policy::prove::against;
use keyfence_policy::*;

use crate::rig::*;

const AGENT: &str = "protocol: git, rules: [allow: {repository: 'acme/*', operation: fetch}, \
    allow: {repository: acme/app, operation: push, ref: 'refs/heads/agent/**'}]";

/// `OPERATION REPOSITORY [REF [OPTION]...]`
fn git(line: &str) -> Check {
    let mut words = line.split(' ').map(str::to_owned);
    let (operation, repository, git_ref) = (words.next(), words.next(), words.next());
    let git = GitCheck { repository, operation, git_ref, push_options: words.collect() };
    Check { git, ..connection(CURL, HOST) }
}

#[track_caller]
fn expect_git(engine: &Engine, wanted: &str, lines: &[&str]) {
    for line in lines {
        assert_eq!(outcome(engine, &git(line)), wanted, "{line}");
    }
}

#[test]
fn a_rule_allows_its_repository_operation_and_refs_and_no_option() {
    let engine = engine(&[AGENT]);
    expect_git(&engine, "allow", &["fetch acme/lib", "push acme/app.git refs/heads/agent/a/b"]);
    let refused = [
        "fetch acme/lib/deeper",
        "fetch other/app",
        "push acme/lib refs/heads/agent/a",
        "push acme/app refs/heads/main",
        "push acme/app refs/heads/agent/a ci.skip",
        "force acme/app refs/heads/agent/a",
        "delete acme/app refs/heads/agent/a",
    ];
    expect_git(&engine, "request_not_allowed", &refused);
    let batch = |name, what| {
        format!(r#"POST /acme/{name}.git/info/lfs/objects/batch {{"operation":"{what}"}}"#)
    };
    let allowed = ["GET /acme/lib/info/refs", "PUT /acme/app.git/gitlab-lfs/objects/a/1"];
    expect(
        &engine,
        "allow",
        &[allowed[0], allowed[1], &batch("lib", "download"), &batch("app", "upload")],
    );
    let refused =
        ["GET /acme/lib/archive", "PUT /acme/lib/info/lfs/objects/a/1", &batch("lib", "upload")];
    expect(&engine, "request_not_allowed", &refused);
}

#[test]
fn force_covers_push_and_options_must_all_be_listed() {
    let engine = engine(&[
        "protocol: git, rules: [allow: {repository: a, operation: force, push_options: [ci.*]}]",
    ]);
    expect_git(&engine, "allow", &["push a refs/tags/v1", "force a refs/heads/b ci.skip"]);
    let refused =
        ["delete a refs/heads/b", "push a refs/heads/b ci.skip merge_request.create", "fetch a"];
    expect_git(&engine, "request_not_allowed", &refused);
}

#[test]
fn a_deny_rule_holds_in_every_spelling_even_where_rest_rules_allow_everything() {
    let denying = "protocol: git, deny_rules: [{repository: acme/app, operation: push, ref: refs/heads/main}]";
    let engine = compile(&layers(
        None,
        [entry(CURL, &[denying]), entry(CURL, &["protocol: rest, access: full"])],
    ));
    expect_git(
        &engine,
        "allow",
        &["push acme/app refs/heads/next", "push acme/lib refs/heads/main"],
    );
    let denied = [
        "push acme/app refs/heads/main",
        "force ACME/App.git refs/heads/Main",
        "push acme/app/.git refs/heads/main",
        "push acme//x/../%61pp refs/heads/main",
    ];
    for line in denied {
        assert!(!engine.check(&git(line)).is_allowed(), "{line}");
    }
    let unread = [
        "POST /acme/app/git-receive-pack unread",
        "POST /acme/app/GIT-RECEIVE-PACK",
        "POST /acme/app/git-receive-pack/",
        "GET /acme/app/git-receive-pack?_method=POST",
    ];
    expect(&engine, "body_not_inspectable", &unread);
    assert!(
        admit(&engine, CURL, HOST)
            .decide(&head("POST", "/acme/app/git-receive-pack"), None)
            .is_err()
    );
}

#[test]
fn rest_rules_of_the_same_entry_allow_a_push_only_by_naming_it() {
    let push = ["push acme/app refs/heads/main"];
    expect_git(&engine(&[AGENT, "access: read-write"]), "request_not_allowed", &push);
    expect(&engine(&[AGENT, "access: read-write"]), "allow", &["POST /acme/app/issues"]);
    expect_git(
        &engine(&[AGENT, "rules: [allow: {method: POST, path: /*/*/git-receive-pack}]"]),
        "allow",
        &push,
    );
}

#[test]
fn a_guardrail_sees_the_operation_and_the_ref() {
    let text = r#"forbid (principal, action == Action::"request", resource)
        when { context has git.ref && context.git.ref == "refs/heads/main" && context.git.operation == "force" };"#;
    let layers = layers(None, [entry(CURL, &["protocol: git, access: full"])]);
    let engine =
        Engine::compile(&layers, &Guardrails::parse("guardrails", text).unwrap(), &Links::new())
            .unwrap();
    expect_git(&engine, "denied_by_guardrail", &["force a refs/heads/main"]);
    expect_git(&engine, "allow", &["push a refs/heads/main", "force a refs/heads/next"]);
}

#[test]
fn a_draft_and_a_remedy_allow_what_was_refused_and_take_no_name_for_a_glob() {
    let before = layers(None, [entry(CURL, &[AGENT])]);
    let refusal = denial(&compile(&before), &git("force acme/* refs/heads/m[a]in"));
    let spec = format!("{HOST}:443:force:acme/[*]:refs/heads/m[[]a]in");
    assert!(refusal.remedy("dev").unwrap().contains(&format!("--add-git '{spec}'")));
    let mut drafts = Drafts::default();
    let updates = [
        drafts.record(&refusal).unwrap().update(),
        flags(["--add-git", &spec, "--binary", CURL]).parse().unwrap(),
    ];
    for update in updates {
        let engine = compile(&updated(&before, &update));
        assert!(drafts.pending()[0].is_allowed_by(&engine));
        expect_git(
            &engine,
            "request_not_allowed",
            &["force acme/app refs/heads/m[a]in", "force acme/* refs/heads/main"],
        );
    }
}

#[test]
fn the_prover_compares_git_rules_with_each_other_and_with_rest_rules() {
    let gains = |new: &str, old: &str| {
        let [new, old] = [new, old].map(|endpoint| layers(None, [entry(CURL, &[endpoint])]));
        let findings = against(&new, &old, &Links::new()).unwrap();
        Vec::from_iter(findings.iter().flat_map(|finding| {
            assert_eq!(finding.risk, prove::Risk::NewlyAllowed, "{finding}");
            finding.witnesses.iter().map(ToString::to_string)
        }))
        .join("\n")
    };
    let wider = AGENT.replace("agent/**", "**");
    assert_eq!(gains(AGENT, &wider), "");
    assert!(gains(&wider, AGENT).ends_with("/acme/app/git-receive-pack push refs/heads/x"));
    assert!(gains(&AGENT.replace("push", "force"), AGENT).ends_with("force refs/heads/agent/x"));
    let guarded = format!("{wider}, deny_rules: [{{ref: refs/heads/main}}]");
    assert!(gains(&wider, &guarded).contains("push refs/heads/main"));
    assert_eq!(gains(AGENT, "access: read-write"), "");
    let rest = "rules: [allow: {method: POST, path: /acme/app/git-receive-pack}]";
    assert!(gains(rest, AGENT).contains("delete refs/heads/"));
}

#[test]
fn a_rule_that_would_not_mean_what_it_says_is_refused() {
    for (rule, cause) in [
        ("{operation: push}", "needs `repository`"),
        ("{repository: a, operation: merge}", "use one of: fetch, push, force, delete"),
        ("{repository: a, operation: push, ref: main}", "a full name"),
        ("{repository: a, operation: fetch, ref: refs/heads/a}", "has no `ref`"),
        ("{repository: 'git@a.test:a', operation: fetch}", "path on the server"),
        ("{method: GET, path: /a}", "has no place in this git rule"),
    ] {
        let yaml = format!("{{host: a.test, port: 22, protocol: git, rules: [allow: {rule}]}}");
        let error =
            document::read::<Endpoint>("endpoint", yaml.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_digit_in_a_host_stands_for_ten_names() {
    let user = entries(
        "e: {binaries: [/usr/bin/curl], endpoints: [{host: 'logs1[0-9].a.test', port: 443}]}",
    );
    let engine = compile(&Layers::from_user(user));
    let passes = |host| engine.check(&connection(CURL, host)).is_allowed();
    assert_eq!(
        ["logs17.a.test", "logs1x.a.test", "logs177.a.test"].map(passes),
        [true, false, false]
    );
}
