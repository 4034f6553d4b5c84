//! An endpoint's own CA, and a certificate that the proxy presents for a provider.

use keyfence_tests::mock::{MockBuilder, reply};
use keyfence_tests::{Agent, Authority, Certificate, Mock, requires};
use serde_json::json;

use super::open_sandbox;
use crate::support::*;

/// Prints a status and a body for each host on its input, and keeps its connection to each, so that
/// its requests meet the same pool.
const CLIENT: &str = r#"
import functools, http.client, json, sys
connect = functools.cache(http.client.HTTPSConnection)
for host in map(str.strip, sys.stdin):
    connect(host).request("GET", "/")
    response = connect(host).getresponse()
    body = response.read().decode()
    print(body if response.status == 200 else json.loads(body)["message"])
"#;

fn text(pem: Vec<u8>) -> String {
    String::from_utf8(pem).unwrap()
}

#[test]
fn an_endpoints_ca_is_trusted_there_alone_and_only_while_it_is_named() {
    requires!(root, PYTHON);
    // Not a root: whatever is named is trusted.
    let own = Authority::new("Company").unwrap().below("Team").unwrap();
    let mocks = [
        Mock::tls(["wiki.test", "other.test"]).issued_by(&own).start(),
        Mock::tls(["wrong.test"]).issued_by(&own).certificate(Certificate::WrongName).start(),
        Mock::tls(["public.test"]).start(),
    ];
    let agent = mocks.iter().fold(Agent::builder(), |agent, mock| agent.upstream(mock)).start();
    let endpoint = |host, ca: Option<&Authority>| {
        format!(
            "{{host: {host}, port: 443, access: read-only, ca: {}}}",
            json!(ca.map(|ca| text(ca.pem())))
        )
    };
    let named = ["wiki.test", "wrong.test", "public.test"].map(|host| endpoint(host, Some(&own)));
    open_sandbox(&agent, &format!("{}, {}", named.join(", "), endpoint("other.test", None)));
    let mut client = agent.python("dev", CLIENT).spawn();
    let mut ask = |host: &str| {
        client.write(format!("{host}\n"));
        client.read_line()
    };

    assert_eq!(ask("wiki.test"), "ok");
    for host in ["other.test", "wrong.test", "public.test"] {
        assert!(ask(host).contains("its certificate is not valid"), "{host}");
    }
    // The connection that was verified under the CA is still in the pool.
    for ca in [None, Some(&Authority::new("Team").unwrap())] {
        let file = agent.file("policy.yaml", policy(&endpoint("wiki.test", ca), "'/**'"));
        agent.ok(&format!("policy set dev --file {file}"));
        assert!(ask("wiki.test").contains("its certificate is not valid"));
    }
    assert_eq!(mocks.each_ref().map(|mock| mock.requests().len()), [1, 0, 0]);
}

#[test]
fn a_client_certificate_goes_only_where_its_credential_may() {
    requires!(root, "curl", PYTHON);
    present_certificates(MockBuilder::http1_only);
    present_certificates(MockBuilder::http2_only);
}

fn present_certificates(version: fn(MockBuilder) -> MockBuilder) {
    let company = Authority::new("Company").unwrap();
    let team = company.below("Team").unwrap();
    let whoami = |mock| {
        let mock = version(mock).asks_for_certificate(&company);
        mock.respond(|request| reply::text(200, request.client.clone().unwrap_or("nobody".into())))
    };
    let (billing, other) = (
        whoami(Mock::tls(["billing.test"]).issued_by(&company)),
        whoami(Mock::tls(["other.test"])),
    );
    let agent = Agent::builder().upstream(&billing).upstream(&other).start();
    agent.register_profile(&format!(
        "id: billing
credentials: [{{name: client, required: true, auth: {{style: client_certificate}}}}]
endpoints: [{{host: billing.test, port: 443, access: read-only}}]
binaries: [{PYTHON}]
verification: {{endpoint: billing.test, path: /whoami}}"
    ));
    let pem = |name| text([team.issue_pem(name), team.pem()].concat());
    let (alice, ca) = (pem("alice"), text(company.pem()));
    let create = agent.keyfence([
        "provider",
        "create",
        "--type",
        "billing",
        "--config",
        &format!("ca={ca}"),
    ]);
    create.args(["--credential-file", "client=-"]).stdin(alice.clone()).run().success();
    assert_eq!(billing.take_requests()[0].client.as_deref(), Some("alice"));

    let endpoints = format!(
        "{{host: billing.test, port: 443, access: read-only, ca: {}}}, {{host: other.test, port: 443, access: read-only}}",
        json!(ca)
    );
    let file = agent.file("policy.yaml", policy(&endpoints, "'/**'"));
    agent.idle_sandbox("dev", &["--provider", "billing", "--policy", &file]);
    let mut client = agent.python("dev", CLIENT).spawn();
    let mut ask = |host: &str| {
        client.write(format!("{host}\n"));
        client.read_line()
    };

    assert_eq!(
        [ask("billing.test"), ask("billing.test"), ask("other.test")],
        ["alice", "alice", "nobody"]
    );
    assert_eq!(billing.connections(), 2);
    assert_eq!(agent.curl("dev", &["https://billing.test/"]).ok(), "nobody");
    let events = agent.ok("logs dev").stdout;
    let presented = Vec::from_iter(events.lines().filter(|line| line.contains("billing/client")));
    assert!(
        presented.len() == 2 && presented.iter().all(|line| line.contains("python")),
        "{events}"
    );
    agent.shell("dev", "env").run().success().never_shows("PRIVATE KEY");

    let update = agent.keyfence(["provider", "update", "billing", "--credential-file", "client=-"]);
    update.stdin(pem("bob")).run().success();
    assert_eq!(ask("billing.test"), "bob");
    // One that the server does not accept.
    let update = agent.keyfence(["provider", "update", "billing", "--credential-file", "client=-"]);
    update.stdin(Authority::new("Stranger").unwrap().issue_pem("eve")).run().success();
    let refusal = ask("billing.test");
    assert!(refusal.contains("UNKNOWN_CA"), "{refusal}");
    agent.ok("provider detach dev --provider billing");
    assert_eq!(ask("billing.test"), "nobody");
}
