//! Clients that are unusual, but within their rights.

use std::sync::Arc;

use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Mock, WebSocketEcho, eventually, requires};
use tokio::sync::Semaphore;

use super::{inspected, open_sandbox};
use crate::{daily::start_offline, support::*};

#[test]
fn a_large_upload_that_goes_nowhere_gets_its_reason() {
    requires!(root, "curl", PYTHON);
    let hasty =
        Mock::tls(["hasty.test"]).http2_only().serve(async |_| reply::text(413, "too large"));
    let agent = start_offline(Agent::builder().upstream(&hasty));
    open_sandbox(&agent, &inspected(&["closed.test", "hasty.test"]));
    // It reads nothing until it has sent everything.
    let program = r#"
import http.client
for host, status, cause in ("closed.test", 502, b"Connection refused"), ("hasty.test", 413, b"too large"):
    for headers in {}, {"Expect": "100-continue"}:
        client = http.client.HTTPSConnection(host)
        client.request("POST", "/", bytes(50_000_000), headers)
        response = client.getresponse()
        assert response.status == status and cause in response.read(), (host, headers)
"#;
    agent.python("dev", program).run().success();
    agent.work_file("large", vec![0; 50_000_000]);
    for version in ["--http1.1", "--http2"] {
        let reply = agent.curl("dev", &[version, "-T", "large", "https://closed.test/"]);
        assert!(reply.refused(502, "upstream_failed").contains("Connection refused"));
    }
}

#[test]
fn many_headers_pass_both_ways() {
    requires!(root, "curl");
    let names = || (0..1000).map(|number| format!("x-{number}"));
    let answer = move |_: &_| {
        names().fold(reply::text(200, ""), |reply, name| reply.with_header(&name, "back"))
    };
    let new = Mock::tls(["new.test"]).http2_only().respond(answer);
    let old = Mock::tls(["old.test"]).http1_only().respond(answer);
    let agent = Agent::builder().upstream(&old).upstream(&new).start();
    open_sandbox(&agent, &inspected(&["old.test", "new.test"]));
    let headers = agent
        .work_file("headers", String::from_iter(names().take(150).map(|name| name + ": out\n")));
    for (mock, url) in [(&old, "https://old.test/"), (&new, "https://new.test/")] {
        for version in ["--http1.1", "--http2"] {
            let head = agent.curl("dev", &[version, "-i", "-H", &format!("@{headers}"), url]).ok();
            assert_eq!(head.matches(": back").count(), 1000);
            assert_eq!(
                mock.last_request().headers.values().filter(|value| *value == "out").count(),
                150
            );
        }
    }
}

#[test]
fn a_client_that_half_closes_gets_its_response_and_one_that_leaves_is_noticed() {
    requires!(root, PYTHON);
    let go_on = Arc::new(Semaphore::new(0));
    let origins = [Mock::plain(["api.test"]), Mock::tls(["api.test"]).http1_only()].map(|mock| {
        let go_on = go_on.clone();
        mock.serve(move |request| {
            let (go_on, path) = (go_on.clone(), request.uri().path().to_owned());
            async move {
                match &*path {
                    "/stream" => {
                        return reply::stream(async |_body| std::future::pending::<()>().await);
                    }
                    "/never" => std::future::pending().await,
                    "/late" => drop(go_on.acquire().await),
                    _ => {}
                }
                reply::text(200, "the whole")
            }
        })
    });
    let agent = Agent::builder().upstream(&origins[0]).upstream(&origins[1]).start();
    open_sandbox(
        &agent,
        &(inspected(&["api.test"]) + ", {host: api.test, port: 80, access: read-only}"),
    );
    let program = r#"
import socket, ssl
def ask(path):
    plain = socket.create_connection(("api.test", 80))
    tls = ssl.create_default_context().wrap_socket(socket.create_connection(("api.test", 443)), server_hostname="api.test")
    for client in plain, tls:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: api.test\r\n\r\n".encode())
    return plain, tls
def half_close(clients):
    for client in clients:
        socket.socket.shutdown(client, socket.SHUT_WR)
    return [(client, client.recv(1)) for client in clients]
def finish(begun):
    for client, first in begun:
        reply = first + client.makefile("rb").read()
        assert reply.startswith(b"HTTP/1.1 200 ") and reply.endswith(b"the whole"), reply

leavers = ask("/never") + ask("/stream")
[client.recv(999) for client in leavers[2:]]
input()
[client.close() for client in leavers]
input()
finish(half_close(ask("/")))
late = half_close(ask("/late"))
print("waiting")
finish(late)
"#;
    let mut client = agent.python("dev", program).spawn();
    eventually("the requests have come", || {
        origins.iter().all(|origin| origin.requests().len() == 2)
    });
    client.write("\n");
    eventually("they have been given up", || {
        origins.iter().all(|origin| origin.open_connections() == 0)
    });
    client.write("\n");
    assert_eq!(client.read_line(), "waiting");
    go_on.add_permits(1);
    client.wait().success();
}

#[test]
fn a_websocket_message_over_the_limit_closes_with_its_code_and_is_logged() {
    requires!(root, PYTHON);
    let echo = WebSocketEcho::start(Mock::plain(["echo.test"]), None);
    let loud = WebSocketEcho::start(Mock::plain(["loud.test"]), Some("x".repeat(17 << 20).leak()));
    let agent = Agent::builder().upstream(&echo).upstream(&loud).start();
    open_sandbox(
        &agent,
        "{host: echo.test, port: 80, protocol: websocket, access: full}, {host: loud.test, port: 80, protocol: websocket, access: full}",
    );
    let program = r#"
import socket, struct
large = b"\x81\xff" + struct.pack(">Q", 17 << 20) + bytes(4) + b"x" * (17 << 20)
for host, message in ("echo.test", large), ("loud.test", b""):
    client = socket.create_connection((host, 80))
    client.sendall(f"GET / HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                   "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n".encode())
    reply = client.makefile("rb")
    assert b" 101 " in reply.readline()
    while reply.readline() != b"\r\n":
        pass
    client.sendall(message)
    frame = reply.read()
    assert frame[:1] + frame[2:4] == b"\x88" + struct.pack(">H", 1009) and b"16 MiB" in frame, frame
"#;
    agent.python("dev", program).run().success();
    assert!(echo.messages().is_empty());
    agent
        .ok("logs dev --denied")
        .stdout_has("from the client is over")
        .stdout_has("from the upstream is over");
}
