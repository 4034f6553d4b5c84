//! Readers that stop cost a bounded amount of memory, and hold up nobody else.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use keyfence_tests::mock::{MockBuilder, reply, rude::content, sha256};
use keyfence_tests::{Agent, Mock, eventually, requires};

use super::{Worker, inspected, open_sandbox};
use crate::support::*;

/// Each asks for a body with no end. The HTTP/2 clients open their windows wide, as real ones do.
const STALLERS: &str = r#"
import socket, ssl, struct, sys
def frame(kind, flags, stream, payload):
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload
http2 = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0, struct.pack(">HI", 4, 1 << 30))
http2 += frame(8, 0, 0, struct.pack(">I", 1 << 30)) + frame(1, 5, 1, b"\x82\x87\x84\x01\x08api.test")
kinds = []
for protocol, request in ("http/1.1", b"GET / HTTP/1.1\r\nHost: api.test\r\n\r\n"), ("h2", http2):
    kinds.append((ssl.create_default_context(), request))
    kinds[-1][0].set_alpn_protocols([protocol])
held = []
for context, request in kinds * 200:
    held.append(context.wrap_socket(socket.create_connection(("api.test", 443)), server_hostname="api.test"))
    held[-1].sendall(request)
print("asked")
input()
"#;

fn stall_400_readers(origin: MockBuilder) {
    let sent = Arc::new(AtomicUsize::new(0));
    let (count, piece) = (sent.clone(), Bytes::from(vec![0; 64 << 10]));
    let origin = origin.respond(move |request| {
        if request.path() == "/neighbour" {
            return reply::text(200, request.body.clone());
        }
        let (count, piece) = (count.clone(), piece.clone());
        reply::stream(async move |mut body| {
            while count.load(SeqCst) < 1 << 17 && body.send_data(piece.clone()).await.is_ok() {
                count.fetch_add(1, SeqCst);
            }
        })
    });
    let agent = Agent::builder().upstream(&origin).start();
    open_sandbox(&agent, &inspected(&["api.test"]));
    let worker = Worker::of(&agent);
    let (memory, descriptors) = (worker.memory(), worker.descriptors());

    let mut stallers = agent.python("dev", STALLERS).spawn();
    stallers.read_line();
    let mut counts = Vec::new();
    eventually("every download has stalled", || {
        counts.push(sent.load(SeqCst));
        origin.requests().len() == 400 && counts.ends_with(&[sent.load(SeqCst); 12])
    });
    let growth = worker.memory() - memory;
    println!("400 stalled readers cost {growth} MiB");
    assert!(growth < 200);

    let body = content(3 << 20);
    agent.work_file("body", &body);
    for version in ["--http1.1", "--http2"] {
        let script = format!(
            "curl -sS {version} --data-binary @body https://api.test/neighbour | sha256sum"
        );
        agent.shell("dev", &script).run().success().stdout_has(&sha256(&body));
    }

    stallers.write("\n");
    stallers.wait().success();
    eventually("only a few pooled connections are left", || {
        worker.descriptors() < descriptors + 50
    });
}

#[test]
fn stalled_downloads_from_an_http2_origin_stay_within_the_budget() {
    requires!(root, "curl", PYTHON);
    stall_400_readers(Mock::tls(["api.test"]).http2_only());
}

#[test]
fn stalled_downloads_from_an_http1_origin_stay_within_the_budget() {
    requires!(root, "curl", PYTHON);
    stall_400_readers(Mock::tls(["api.test"]).http1_only());
}

#[test]
fn a_response_counts_until_its_http2_client_has_taken_all_of_it() {
    requires!(root, "curl", PYTHON);
    let origin =
        Mock::plain(["api.test"]).http2_only().respond(|_| reply::text(200, "x".repeat(4000)));
    let agent = Agent::builder().upstream(&origin).config("limits: {requests: 2}").start();
    open_sandbox(&agent, "{host: api.test, port: 80, access: read-only}");
    // One response waits for a window, and the other has been begun in a window of one byte.
    let program = r#"
import socket, struct
def frame(kind, flags, stream, payload):
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload
held = []
for window, awaited in (0, 1), (1, 0):
    client = socket.create_connection(("api.test", 80))
    client.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0, struct.pack(">HI", 4, window))
                   + frame(1, 5, 1, b"\x82\x86\x84\x01\x08api.test"))
    frames, head = client.makefile("rb"), None
    while not head or head[3] != awaited:
        head = frames.read(9)
        frames.read(int.from_bytes(head[:3], "big"))
    held.append(frames)
print("stalled")
input()
"#;
    let mut stallers = agent.python("dev", program).spawn();
    stallers.read_line();
    let status = || agent.curl("dev", &["--http2-prior-knowledge", "http://api.test/"]).status;
    assert_eq!(status(), 429);
    stallers.write("\n");
    stallers.wait().success();
    eventually("both have been given up", || status() == 200);
}
