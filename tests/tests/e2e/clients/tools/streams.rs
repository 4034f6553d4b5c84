//! Clients that hold a conversation: WebSocket, gRPC and plain TCP.

use http::HeaderMap;
use http_body_util::BodyExt;
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Mock, TcpMock, WebSocketEcho, requires_clients};

use super::tool;
use crate::daily::start_offline;
use crate::support::{PYTHON, SECRET, Scene, policy};

#[test]
fn node_talks_over_a_websocket() {
    let ws = tool("node/node_modules/ws");
    requires_clients!(root, "node", ws);
    let echo = WebSocketEcho::start(Mock::tls(["api.test"]), Some("hello"));
    let agent = start_offline(Agent::for_developer().upstream(&*echo));
    agent.add_api_provider("/usr/bin/node");
    let program = "const socket = new (require(process.argv[1]))('wss://api.test/chat');
        socket.on('message', text => {
            console.log(`${text}`);
            text == 'hello' ? socket.send('echo') : socket.close();
        });";
    let run = agent.sandbox(["--provider", "api", "--read", &ws], ["node", "-e", program, &ws]);
    assert_eq!(run.run().success().stdout, "hello\necho\n");
    assert!(echo.last_request().mentions(SECRET));
}

/// Sends each message only once the last has come back, so nothing may be held back either way.
const GRPC_CLIENT: &str = "
import grpc, queue
channel = grpc.secure_channel('api.test:443', grpc.ssl_channel_credentials())
outbox = queue.Queue()
call = channel.stream_stream('/test.Echo/Chat')(iter(outbox.get, None))
for message in b'one', b'two' * 100_000, b'three':
    outbox.put(message)
    assert next(call) == message
outbox.put(None)
assert list(call) == []
print(call.code().name, dict(call.trailing_metadata())['farewell'])
try:
    channel.unary_unary('/test.Echo/Fail')(b'')
except grpc.RpcError as error:
    print(error.code().name)";

#[test]
fn grpc_streams_both_ways_and_keeps_its_trailers() {
    let python = tool("python/bin/python3");
    requires_clients!(root, python);
    let service = Mock::tls(["api.test"]).http2_only().serve(|request| async move {
        let status = if request.uri().path().ends_with("Fail") { "5" } else { "0" };
        let mut body = request.into_body();
        let echo = reply::stream(move |mut sender| async move {
            while let Some(Ok(frame)) = body.frame().await {
                sender.send(frame).await?;
            }
            let mut trailers = HeaderMap::new();
            trailers.insert("grpc-status", status.parse().unwrap());
            trailers.insert("farewell", "bye".parse().unwrap());
            sender.send_trailers(trailers).await
        });
        echo.with_header("content-type", "application/grpc")
    });
    let agent = start_offline(Agent::for_developer().upstream(&service));
    agent.add_api_provider(PYTHON);
    let output = agent.sandbox(["--provider", "api"], [&python, "-c", GRPC_CLIENT]).run();
    assert_eq!(output.success().stdout, "OK bye\nNOT_FOUND\n");
    assert!(service.last_request().mentions(SECRET));
}

#[test]
fn a_raw_tcp_client_is_greeted_and_can_half_close() {
    requires_clients!(root, PYTHON);
    let server = TcpMock::start("db.test", 5432, "hello ");
    let agent = start_offline(Agent::for_developer().upstream(&server));
    let file = agent.file("policy.yaml", policy("{host: db.test, port: 5432}", PYTHON));
    let program = "import socket
s = socket.create_connection(('db.test', 5432))
greeting = s.recv(6, socket.MSG_WAITALL)
s.sendall(b'again')
s.shutdown(socket.SHUT_WR)
print(greeting.decode() + s.makefile().read())";
    let output = agent.sandbox(["--name", "dev", "--policy", &file], [PYTHON, "-c", program]).run();
    assert_eq!(output.success().stdout, "hello again\n");

    agent.ok("logs dev").stdout_has("connect db.test:5432 entry=test layer=user");
    let events = agent.ok("logs dev --output json").json_lines();
    assert!(events.iter().any(|event| event["class_uid"] == 4001));
}
