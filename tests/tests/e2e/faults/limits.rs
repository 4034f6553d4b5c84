//! A sandbox at its limits is refused, and its neighbours carry on.

use std::fs;

use keyfence_tests::{Agent, Command, Mock, eventually, mock::reply, requires};

use crate::support::*;

fn two_sandboxes(agent: &Agent, endpoints: &str) {
    let policy = agent.file("policy.yaml", policy(endpoints, "'/**'"));
    ["greedy", "quiet"].iter().for_each(|name| agent.idle_sandbox(name, &["--policy", &policy]));
}

#[test]
fn each_limit_refuses_only_the_sandbox_that_reached_it() {
    requires!(root, "curl", PYTHON);
    let mock = Mock::plain(["api.test"]).respond(|request| match request.path() {
        "/hang" => reply::stream(async |_body| std::future::pending::<()>().await),
        _ => reply::text(200, "ok"),
    });
    let limits = "limits: {connections: 8, requests: 4, websockets: 1, buffered_bytes: 1000, dns_names: 16, handshake_seconds: 60}\naudit: {events_per_second: 10}";
    let agent = Agent::builder().upstream(&mock).config(limits).start();
    two_sandboxes(
        &agent,
        "{host: api.test, port: 80, protocol: rest, access: full}, {host: api.test, port: 80, path: /graphql, protocol: graphql, access: full}",
    );
    let program = r#"
import socket
def send(head, body=b""):
    client = socket.create_connection(("api.test", 80))
    client.sendall(head.encode() + b"\r\nHost: api.test\r\n\r\n" + body)
    return client, client.recv(999)

assert len({socket.gethostbyname(f"n{number}.test") for number in range(40)}) == 16
query = b'{"query": "{ a }", "padding": "' + b"x" * 2000 + b'"}'
assert b"buffered bytes" in send(f"POST /graphql HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: {len(query)}", query)[1]
try:
    assert b" 431 " in send("GET / HTTP/1.1\r\nLong: " + "x" * 300_000)[1]
except ConnectionError:
    pass
for _ in range(100):
    assert b" 200 " in send("GET / HTTP/1.0")[1]

held = [send("GET /hang HTTP/1.1") for _ in range(5)]
assert [reply.split()[1] for _, reply in held] == [b"200"] * 4 + [b"429"], held
upgrade = "GET /hang HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket"
held += [send(upgrade), send(upgrade)]
assert b" 200 " in held[-2][1] and b"limit of WebSockets" in held[-1][1], held
held += [socket.create_connection(("api.test", 80)) for _ in range(8)]
assert held[-1].recv(1) == b""
print("at the limits")
input()
"#;
    let mut greedy = agent.python("greedy", program).spawn();
    greedy.read_line();
    assert_eq!(agent.curl("quiet", &["http://api.test/"]).ok(), "ok");
    assert!(mock.requests().iter().all(|request| request.header("long").is_none()));
    agent.ok("logs greedy").stdout_has("limit of connections");
    agent.ok("logs quiet").stdout_has("allowed").never_shows("LOST");

    drop(greedy);
    eventually("its connections have been given back", || {
        agent.curl("greedy", &["http://api.test/"]).status == 200
    });
}

#[test]
fn a_client_that_stalls_is_cut_off() {
    requires!(root, PYTHON);
    let agent =
        Agent::builder().config("limits: {handshake_seconds: 1, header_seconds: 1}").start();
    two_sandboxes(&agent, "{host: api.test, port: 443, protocol: rest, access: full}");
    let program = r#"
import socket
half, refused = b"GET / HTTP/1.1\r\nHost", b"GET / HTTP/1.1\r\nHost: other.test\r\n\r\n"
starts = [b"", b"\x16\x03\x01", half, refused, refused + half, b"PRI * HTTP/2.0\r\n"]
clients = [socket.create_connection(("api.test", 443)) for _ in starts]
for client, start in zip(clients, starts):
    client.sendall(start)
for client in clients:
    try:
        client.makefile("rb").read()
    except ConnectionResetError:
        pass
"#;
    agent.python("greedy", program).run().success();
}

#[test]
fn resetting_streams_as_fast_as_possible_starves_nobody() {
    requires!(root, "curl", PYTHON);
    let mock = Mock::plain(["api.test"]).unrecorded().start();
    let agent = Agent::builder().upstream(&mock).start();
    two_sandboxes(&agent, "{host: api.test, port: 80, access: read-only}");
    let program = r#"
import select, socket, struct, sys
def frame(kind, flags, stream, payload):
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload
head = b"\x82\x86\x84\x01\x08api.test"
burst = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0, b"")
burst += b"".join(frame(1, 5, stream, head) + frame(3, 0, stream, b"\0\0\0\x08") for stream in range(1, 4000, 2))
print("started")
for _ in range(20_000):
    if select.select([sys.stdin], [], [], 0)[0]:
        break
    with socket.create_connection(("api.test", 80)) as client:
        try:
            client.sendall(burst)
            client.recv(99)
        except ConnectionError:
            pass
"#;
    let mut flood = [(); 2].map(|()| agent.python("greedy", program).spawn());
    flood.iter_mut().for_each(|flood| drop(flood.read_line()));
    let output = agent.exec("quiet", [CURL, "-sS", "http://api.test/[1-20]"]).run().success();
    assert_eq!(output.stdout, "ok".repeat(20));
    assert!(
        flood.iter_mut().all(|flood| flood.is_running()),
        "the flood ended too soon to prove anything"
    );
}

#[test]
fn accepting_resumes_once_descriptors_are_free_again() {
    requires!(root, "curl", PYTHON);
    let mock = Mock::plain(["api.test"]).start();
    let agent = Agent::builder().upstream(&mock).start();
    two_sandboxes(&agent, "{host: api.test, port: 80, access: read-only}");
    let worker = agent.ok("status --output json").json()["worker_pid"].to_string();
    let open = || fs::read_dir(format!("/proc/{worker}/fd")).unwrap().count();
    let mut hoarder = agent.python("greedy", "import socket\nprint()\ninput()\nheld = [socket.create_connection(('api.test', 80)) for _ in range(200)]\ninput()").spawn();
    hoarder.read_line();
    let limit = open() + 30;
    // As the worker's own user, since root may lack the capability to limit another's process.
    let user = fs::read_to_string(format!("/proc/{worker}/status")).unwrap();
    let id = |key: &str| {
        user.lines()
            .find_map(|line| line.strip_prefix(key))
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .to_owned()
    };
    let lower = format!(
        "import os, resource\nos.setgid({})\nos.setuid({})\nresource.prlimit({worker}, resource.RLIMIT_NOFILE, ({limit}, {limit}))",
        id("Gid:"),
        id("Uid:")
    );
    Command::new(PYTHON).args(["-c", &lower]).run().success();

    hoarder.write("\n");
    eventually("descriptors have run out", || open() >= limit);
    hoarder.write("\n");
    hoarder.wait().success();
    // Until the last of those connections has left the queue, they can run out again.
    let queued = "import sys; sys.exit(any(f[1].endswith(':03FD') and f[3] == '08' for f in map(str.split, open('/proc/net/tcp'))))";
    eventually("the queue is empty", || agent.python("greedy", queued).run().status.success());
    eventually("descriptors are free again", || open() < limit - 10);
    assert_eq!(agent.curl("greedy", &["http://api.test/"]).ok(), "ok");
}

#[test]
fn memory_and_process_limits_hold_or_are_refused() {
    requires!(root, PYTHON);
    let agent = Agent::start();
    let cases = [
        (["--memory", "64M"], "memory", "bytearray(b'x') * (200 << 20)", 137),
        (
            ["--pids", "10"],
            "pids",
            "import subprocess\n[subprocess.Popen(['sleep', '60']) for _ in range(20)]",
            1,
        ),
    ];
    let controllers = fs::read_to_string("/sys/fs/cgroup/cgroup.controllers").unwrap_or_default();
    for (options, controller, program, code) in cases {
        let output = agent
            .sandbox(options, [PYTHON, "-c", &format!("print('started', flush=True)\n{program}")])
            .run();
        if controllers.contains(controller) {
            output.exit_code(code).stdout_has("started");
        } else {
            output
                .exit_code(125)
                .stderr_has(&format!("`{controller}` controller"))
                .never_shows("started");
        }
    }
}
