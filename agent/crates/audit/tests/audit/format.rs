//! What the lines hold, for a machine and for a person.

use std::path::PathBuf;
use std::process::Command;

use keyfence_audit::{
    Action, Change, Connection, Event, Finding, Injection, Lifecycle, Refresh, Severity, readable,
};
use serde_json::json;

use super::*;

fn decision(verdict: Verdict) -> Decision {
    let refused = verdict != Verdict::Allowed;
    Decision {
        entry: Some("github".into()),
        layer: Some("provider".into()),
        code: refused.then_some("some_code"),
        reason: refused.then(|| "the reason".into()),
        remedy: refused.then(|| "keyfence policy update".into()),
        verdict,
    }
}

fn one_of_each() -> Vec<Event> {
    let mut events = vec![Lifecycle::Started.into(), Lifecycle::Adopted.into()];
    for verdict in [Verdict::Allowed, Verdict::Denied, Verdict::Audited, Verdict::Failed] {
        let request = Request { decision: decision(verdict), ..request(verdict, "/user") };
        let (caller, host) = (Some(request.caller.clone()), request.host.clone());
        events.push(Connection { caller, host, port: 22, decision: decision(verdict) }.into());
        events.push(request.into());
    }
    let (host, decision) = ("2001:db8::1".into(), Decision::new(Verdict::Denied));
    events.push(Connection { caller: None, host, port: 25, decision }.into());
    let injected = [Injection { provider: "work".into(), credential: "api_token".into() }].into();
    events.push(Request { injected, ..request(Verdict::Allowed, "/a\x1b[2J\nb") }.into());
    let (method, status) = ("PROPFIND".into(), None);
    events.push(Request { method, status, tls: false, port: 8080, ..numbered(1) }.into());
    let (code, message) = ("interpreter".into(), "python3 can use the token".into());
    let example = Some("GET /user".into());
    events.push(Finding { code, severity: Severity::High, message, example }.into());
    for action in [Action::Create, Action::Update, Action::Delete, Action::Attach, Action::Detach] {
        let detail = (action == Action::Update).then(|| "a new api_token".into());
        let name = "work".into();
        events.push(Change { by: OWNER, action, kind: "provider", name, detail }.into());
    }
    let expiry = "2030-01-01T00:00:00Z".parse().unwrap();
    for outcome in [Ok(Some(expiry)), Ok(None), Err("invalid_grant".into())] {
        let (provider, credential) = ("work".into(), "oauth_token".into());
        events.push(Refresh { owner: OWNER, provider, credential, outcome }.into());
    }
    events.push(Lifecycle::Stopped { exit_code: Some(3) }.into());
    events
}

/// Every kind of line: a sandbox's, the agent's, and a note of loss.
async fn written() -> Vec<Value> {
    let (_folder, audit) = open(Limits::default());
    let log = audit.sandbox(sandbox("1", "dev"));
    one_of_each().into_iter().for_each(|event| log.record(event));
    audit.agent().record(Lifecycle::Started);
    let mut events = history(&audit, "dev").await;
    events.extend(to_end(audit.read_agent(Query::default()).await.unwrap()).await);

    let (_folder, audit) = open(Limits { events_per_second: 0, ..Limits::default() });
    audit.sandbox(sandbox("1", "dev")).record(numbered(1));
    events.extend(history(&audit, "dev").await);
    events
}

/// The JSON Schema of each event's class, from the package that `cargo xtask test` installs.
fn published_schemas(events: &[Value]) -> Option<Vec<Value>> {
    const SCRIPT: &str = "
import json, sys
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema
version, profiles, *classes = map(json.loads, sys.argv[1:])
ocsf = OcsfJsonSchemaEmbedded(get_ocsf_schema(version))
for uid in classes:
    print(json.dumps(ocsf.get_class_schema(ocsf.lookup_class_name_from_uid(uid), profiles)))
";
    let tools = std::env::var_os("KEYFENCE_TOOLS").unwrap_or("/var/tmp/keyfence-tools".into());
    let python = PathBuf::from(tools).join("python/bin/python3");
    if !python.exists() {
        return None;
    }
    let metadata = &events[0]["metadata"];
    let output = Command::new(python)
        .args(["-c", SCRIPT, &metadata["version"].to_string(), &metadata["profiles"].to_string()])
        .args(events.iter().map(|event| event["class_uid"].to_string()))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(parse(&output.stdout))
}

#[tokio::test]
async fn every_kind_of_event_fits_the_published_schema() {
    let mut events = written().await;
    events.sort_by_key(|event| event["class_uid"].as_u64());
    let classes: Vec<_> = events.chunk_by(|a, b| a["class_uid"] == b["class_uid"]).collect();
    assert_eq!(classes.len(), 6);
    let firsts: Vec<_> = classes.iter().map(|class| class[0].clone()).collect();
    let Some(published) = published_schemas(&firsts) else {
        let notice = "CANNOT RUN: the OCSF schema is not installed; run `cargo xtask setup`\n";
        assert!(std::env::var_os("CI").is_none(), "{notice}");
        return std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
    };
    assert_eq!(published.len(), classes.len());
    for (class, schema) in classes.into_iter().zip(published) {
        let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
        compiler.add_resource("urn:class", schema).unwrap();
        let schema = compiler.compile("urn:class", &mut schemas).unwrap();
        for event in class {
            schemas.validate(event, schema).unwrap_or_else(|error| panic!("{event}\n{error:#}"));
        }
        let mut spoiled = class[0].clone();
        spoiled["metadata"]["made_up"] = json!(1);
        assert!(schemas.validate(&spoiled, schema).is_err(), "the schema accepts anything");
    }
}

#[tokio::test]
async fn each_event_reads_as_one_line() {
    let mut lines = Vec::new();
    for mut event in written().await {
        event["time"] = json!(1_800_000_000_250_u64);
        lines.push(readable(&event.to_string()));
    }
    insta::assert_snapshot!(lines.join("\n"));
}

#[tokio::test]
async fn a_request_names_its_sandbox_caller_entry_and_layer() {
    let (_folder, audit) = open(Limits::default());
    let denied = Request { decision: decision(Verdict::Denied), status: Some(403), ..numbered(1) };
    audit.sandbox(sandbox("5f3a", "dev")).record(denied);
    let mut event = history(&audit, "dev").await.remove(0);
    event["time"] = json!(0);
    event["metadata"]["product"]["version"] = json!("any");
    insta::assert_snapshot!(format!("{event:#}"));
}

#[tokio::test]
async fn a_query_is_never_written_and_a_long_path_is_clipped() {
    let (_folder, audit) = open(Limits::default());
    let log = audit.sandbox(sandbox("1", "dev"));
    log.record(request(Verdict::Allowed, "/search?key=secret"));
    log.record(request(Verdict::Allowed, "é".repeat(50_000)));
    let events = history(&audit, "dev").await;
    assert_eq!(paths(&events), ["/search", &format!("{}…", "é".repeat(1022))]);
}
