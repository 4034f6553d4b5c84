//! gRPC's own server, which sends away a client that pings a quiet connection.

use keyfence_tests::{Command, requires_clients, tools_folder};

use super::with_origins;
use crate::support::*;

/// It answers nothing until a fourth call has come, and would hang up at the third ping.
const SERVER: &str = r#"
import concurrent.futures, grpc, sys, threading
calls = threading.Barrier(4)
def wait(request, context):
    calls.wait()
    return request
server = grpc.server(concurrent.futures.ThreadPoolExecutor(4), options=[("grpc.http2.max_ping_strikes", 1)])
server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test", {"Wait": grpc.unary_unary_rpc_method_handler(wait)})])
pem = open(sys.argv[1], "rb").read()
server.add_secure_port("127.0.0.1:8443", grpc.ssl_server_credentials([(pem, pem)]))
server.start()
print("listening", flush=True)
input()
"#;

/// Each unanswered call makes the proxy probe the connection, within three seconds.
const CLIENT: &str = r#"
import grpc, time
call = grpc.secure_channel("grpc.origin.test:443", grpc.ssl_channel_credentials()).unary_unary("/test/Wait")
waiting = []
for _ in range(3):
    waiting.append(call.future(b"."))
    time.sleep(3.5)
print(call(b".") + b"".join(future.result() for future in waiting))
"#;

#[test]
fn probes_do_not_make_a_grpc_server_hang_up() {
    let python = tools_folder().join("python/bin/python3").display().to_string();
    requires_clients!(root, python, "ip");
    with_origins(&["grpc.origin.test"], |agent, certificate| {
        let mut server = Command::new(&python).args(["-c", SERVER, certificate]).spawn();
        assert_eq!(server.read_line(), "listening");
        let file = agent
            .file("policy.yaml", policy(&crate::relay::inspected(&["grpc.origin.test"]), "'/**'"));
        let client = agent.sandbox(["--policy", &file], [&python, "-c", CLIENT]).run();
        assert_eq!(client.success().stdout, "b'....'\n");
    });
}
