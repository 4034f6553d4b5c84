//! A credential is sent only when everything agrees on where it is going.

use keyfence_tests::{Agent, Certificate, Command, Mock, mock::reply, requires};

use crate::support::*;

#[test]
fn a_request_that_disagrees_with_itself_is_refused_before_anything_is_sent() {
    requires!(root, "curl", PYTHON);
    let (api, open) = (key_checker(), Mock::tls(["open.test"]).start());
    let agent = Agent::builder().upstream(&api).upstream(&open).start();
    agent.add_api_provider(&format!("{CURL}, {PYTHON}"));
    let public =
        "{host: open.test, port: 443, rules: [{allow: {method: GET, path: '/public/**'}}]}";
    let policy = agent.file("policy.yaml", policy(public, CURL));
    agent.idle_sandbox("dev", &["--provider", "api", "--policy", &policy]);

    for version in ["--http1.1", "--http2"] {
        for arguments in [
            ["-H", "Host: api.test", "https://open.test/public/x"],
            ["-H", "Host: open.test", "https://api.test/"],
            ["-H", "Host: api.test:8443", "https://api.test/"],
        ] {
            agent.curl("dev", &[&[version], &arguments[..]].concat()).refused(403, "host_mismatch");
        }
    }
    let other_name =
        ["-k", "--connect-to", "::api.test:", "-H", "Host: api.test", "https://open.test/"];
    assert!(
        agent.curl("dev", &other_name).refused(403, "host_mismatch").contains("TLS server name")
    );
    assert_eq!(
        agent.curl("dev", &["--path-as-is", "https://open.test/public/..;/admin"]).status,
        403
    );

    let program = r#"
import socket, ssl
def status(head, body=b"0\r\n\r\n"):
    with ssl.create_default_context().wrap_socket(socket.create_connection(("api.test", 443)), server_hostname="api.test") as tls:
        tls.sendall(head.replace("\n", "\r\n").encode() + b"\r\n\r\n" + body)
        return int(tls.recv(99).split()[1])
post = "POST / HTTP/1.1\nHost: api.test\n"
for head in [
    post + "Content-Length: 5\nTransfer-Encoding: chunked",
    post + "Transfer-Encoding: chunked\nContent-Length: 5",
    post + "Content-Length: 5\nContent-Length: 6",
    post + "Content-Length: +5",
    post + "Transfer-Encoding: gzip, chunked",
    post + "Transfer-Encoding: chunked\nTransfer-Encoding: chunked",
    post + "Transfer-Encoding : chunked",
    post + "X: a\n Transfer-Encoding: chunked",
    post + "Host: open.test",
    "GET / HTTP/1.1",
    "CONNECT open.test:443 HTTP/1.1\nHost: api.test",
]:
    assert status(head) == 400, head
assert status("GET https://open.test/ HTTP/1.1\nHost: api.test", b"") == 403
"#;
    agent.python("dev", program).run().success();
    assert_eq!((api.connections(), open.connections()), (0, 0));

    // A client cannot have the credential dropped or doubled by calling it hop-by-hop.
    assert_eq!(
        agent
            .curl("dev", &["--http1.1", "-H", "Connection: authorization", "https://api.test/"])
            .ok(),
        "key"
    );
}

#[test]
fn an_upstream_with_a_bad_certificate_or_a_forbidden_address_gets_nothing() {
    requires!(root, "curl");
    let faults = [
        ("wrong.test", Certificate::WrongName),
        ("untrusted.test", Certificate::Untrusted),
        ("expired.test", Certificate::Expired),
    ];
    let mocks = faults.map(|(host, fault)| Mock::tls([host]).certificate(fault).start());
    let local = Mock::tls(["rebound.test"]).start();
    with_private_mounts(|| {
        let mut agent =
            mocks.iter().fold(Agent::builder(), |builder, mock| builder.upstream(mock)).prepare();
        cover(&agent, "/etc/hosts", "127.0.0.1 localhost rebound.test\n");
        agent.restart();
        let port = local.local_port();
        agent.register_profile(&format!(
            "id: api
credentials: [{{name: token, env_vars: [API_TOKEN], auth: {{style: bearer}}}}]
endpoints:
  - {{host: wrong.test, port: 443, protocol: rest, access: full}}
  - {{host: untrusted.test, port: 443, protocol: rest, access: full}}
  - {{host: expired.test, port: 443, protocol: rest, access: full}}
  - {{host: rebound.test, port: {port}, protocol: rest, access: full}}
binaries: [{CURL}]"
        ));
        agent.ok(&format!("provider create --type api --credential API_TOKEN={SECRET}"));
        agent.idle_sandbox("dev", &["--provider", "api"]);

        for ((host, _), mock) in faults.iter().zip(&mocks) {
            let message =
                agent.curl("dev", &[&format!("https://{host}/")]).refused(502, "upstream_failed");
            assert!(message.contains("certificate"), "{message}");
            assert_eq!((mock.connections(), mock.requests().len()), (1, 0));
        }
        let url = format!("https://rebound.test:{port}/");
        agent.curl("dev", &[&url]).refused(403, "address_not_allowed");
        agent.ok("provider detach dev --provider api");
        agent.ok(&format!("policy update dev --add-endpoint rebound.test:{port} --binary {CURL}"));
        agent.curl("dev", &[&url]).refused(403, "address_not_allowed");
        assert_eq!(local.connections(), 0);
    });
}

#[test]
fn a_stream_ends_when_its_credential_is_no_longer_for_its_endpoint() {
    requires!(root, "curl");
    let api = Mock::tls(["api.test"]).respond(|_| {
        reply::stream(async |mut body| {
            body.send_data("first\n".into()).await.unwrap();
            std::future::pending::<()>().await;
        })
    });
    let agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(CURL);
    agent.idle_sandbox("dev", &["--provider", "api"]);
    let mut stream = agent.exec("dev", [CURL, "-sSN", "https://api.test/"]).spawn();
    assert_eq!(stream.read_line(), "first");

    let narrowed = format!(
        "id: api
credentials: [{{name: token, env_vars: [API_TOKEN], auth: {{style: bearer}}, endpoints: [other.test]}}]
endpoints: [{{host: api.test, port: 443, protocol: rest, access: full}}, {{host: other.test, port: 443, protocol: rest, access: full}}]
binaries: [{CURL}]"
    );
    agent.register_profile(&narrowed);
    stream.wait().failure();
    agent.ok("logs dev --denied").stdout_has("revoked");
}

#[test]
fn a_private_address_needs_an_exact_host_or_allowed_ips() {
    requires!(root, "curl", PYTHON);
    with_private_mounts(|| {
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        Command::new("sh")
            .args(["-ec", "ip link set lo up; ip addr add 192.0.2.9/32 dev lo"])
            .run()
            .success();
        let mut agent = Agent::builder().prepare();
        let server = Command::new(PYTHON)
            .args(["-um", "http.server", "-b", "192.0.2.9", "80"])
            .current_dir(agent.workdir());
        cover(&agent, "/etc/hosts", "192.0.2.9 model.lan.test\n");
        let mut server = server.spawn();
        server.read_line();
        agent.restart();
        agent.idle_sandbox("dev", &[]);
        for (endpoint, status) in [
            ("host: model.lan.test", 200),
            ("host: '*.lan.test'", 403),
            ("host: '*.lan.test', allowed_ips: [192.0.2.0/28]", 200),
            ("host: model.lan.test, allowed_ips: [192.0.2.16/28]", 403),
        ] {
            let file = agent.file(
                "policy.yaml",
                policy(&format!("{{{endpoint}, port: 80, access: read-only}}"), CURL),
            );
            agent.ok(&format!("policy set dev --file {file}"));
            assert_eq!(agent.curl("dev", &["http://model.lan.test/"]).status, status, "{endpoint}");
        }
    });
}
