//! What a change does to connections and processes that are already there.

use std::sync::Arc;

use keyfence_tests::mock::{reply, runtime};
use keyfence_tests::{Agent, Mock, TcpMock, WebSocketEcho, requires};
use parking_lot::Mutex;

use super::console::Console;
use crate::support::{PYTHON, SECRET, Scene, policy};

#[test]
fn a_change_holds_from_the_next_request_of_an_open_connection() {
    requires!(root, PYTHON);
    let api = Mock::tls(["api.test"]).start();
    let agent = Agent::builder().upstream(&api).start();
    agent.add_api_provider(PYTHON);
    let file = policy("{host: api.test, port: 443, access: read-only}", PYTHON);
    agent.idle_sandbox("dev", &["--policy", &agent.file("policy.yaml", file)]);
    let mut console = Console::start(&agent, "dev");
    let mut post = || console.eval("ask('api.test', 'POST', '/items')");
    let sent = || api.last_request().header("authorization").map(String::from);

    assert_eq!(post(), "request_not_allowed");
    agent.ok("policy update dev --add-allow api.test:443:POST:/items --wait");
    assert_eq!((post(), sent()), ("200".into(), None));
    agent.ok("provider attach dev --provider api").stdout_has("export API_TOKEN=");
    assert_eq!((post(), sent()), ("200".into(), Some(format!("Bearer {SECRET}"))));
    agent.ok("provider update api --credential API_TOKEN=the-second-secret");
    assert_eq!((post(), sent()), ("200".into(), Some("Bearer the-second-secret".into())));
    agent.ok("provider detach dev --provider api");
    assert_eq!((post(), sent()), ("200".into(), None));
    agent.ok("policy update dev --add-deny api.test:443:POST:/items");
    assert_eq!(post(), "denied_by_rule");

    let events = agent.ok("logs dev --output json").json_lines();
    let allowed = events.iter().filter(|event| event["http_response"]["code"] == 200);
    let logged = allowed.map(|event| event["unmapped"]["injected"][0]["provider"].as_str());
    assert_eq!(Vec::from_iter(logged), [None, Some("api"), Some("api"), None]);
}

#[test]
fn revoked_tunnels_websockets_and_streams_close_and_others_are_untouched() {
    requires!(root, PYTHON);
    let tunnels = ["kept.test", "lost.test"].map(|host| TcpMock::start(host, 22, "hello\n"));
    let sockets = WebSocketEcho::start(Mock::tls(["ws.kept.test", "ws.lost.test"]), None);
    let feeds = Arc::<Mutex<Vec<reply::Sender>>>::default();
    let shared = feeds.clone();
    let streams = Mock::tls(["sse.kept.test", "sse.lost.test"]).respond(move |_| {
        reply::stream(|feed| {
            shared.lock().push(feed);
            async {}
        })
    });
    let agent = Agent::builder().upstream(&tunnels[0]).upstream(&tunnels[1]);
    let agent = agent.upstream(&sockets).upstream(&streams).start();
    let endpoints = |name: &str| {
        format!(
            "{{host: {name}.test, port: 22}},
             {{host: ws.{name}.test, port: 443, protocol: websocket, access: full}},
             {{host: sse.{name}.test, port: 443, access: read-only}}"
        )
    };
    let both = policy(&[endpoints("kept"), endpoints("lost")].join(","), PYTHON);
    agent.idle_sandbox("dev", &["--policy", &agent.file("both.yaml", both)]);
    let mut console = Console::start(&agent, "dev");
    for name in ["kept", "lost"] {
        let tunnel = format!("({name}_tunnel := Tunnel('{name}.test', 22)).line()");
        assert_eq!(console.eval(&tunnel), "hello");
        let socket = format!("({name}_socket := WebSocket('ws.{name}.test')).echo('one')");
        assert_eq!(console.eval(&socket), "one");
        let stream = format!("({name}_stream := Stream('sse.{name}.test')).response.status");
        assert_eq!(console.eval(&stream), "200");
    }

    let kept = agent.file("kept.yaml", policy(&endpoints("kept"), PYTHON));
    agent.ok(&format!("policy set dev --policy {kept} --wait"));

    let end = console.eval("lost_tunnel.line()");
    assert!(end.is_empty() || end.starts_with("broken"), "{end}");
    assert_eq!(console.eval("lost_socket.receive()"), "closed 1008");
    let end = console.eval("lost_stream.line()");
    assert!(end.starts_with("broken"), "{end}");
    assert_eq!(console.eval("kept_tunnel.echo('two')"), "two");
    assert_eq!(console.eval("kept_socket.echo('two')"), "two");
    runtime().block_on(feeds.lock()[0].send_data("two".into())).unwrap();
    assert_eq!(console.eval("kept_stream.line()"), "two");
}
