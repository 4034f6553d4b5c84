//! The agent behind a corporate HTTP proxy.

use std::sync::mpsc;

use hyper_util::rt::TokioIo;
use keyfence_tests::mock::{reply, runtime};
use keyfence_tests::{Agent, Mock, requires};
use tokio::{io::copy_bidirectional, net::TcpStream};

use super::start_offline;
use crate::support::{CURL, SECRET, Scene, policy};

#[test]
fn traffic_goes_through_the_parent_proxy_unless_its_name_is_excepted() {
    requires!(root, "curl");
    let far = Mock::tls(["api.test"]).start();
    let near = Mock::tls(["git.corp.test"]).start();
    let (port, (tunnels, opened)) = (far.local_port(), mpsc::channel());
    let parent = Mock::plain([]).serve(move |request| {
        let is_known = request.uri().port_u16() == Some(port);
        tunnels.send(request.headers()["proxy-authorization"].clone()).unwrap();
        runtime().spawn(async move {
            let mut client = TokioIo::new(hyper::upgrade::on(request).await.ok()?);
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
            copy_bidirectional(&mut client, &mut server).await.ok()
        });
        async move { reply::text(if is_known { 200 } else { 403 }, "") }
    });
    let url = format!("--proxy=http://me:p%40ss@127.0.0.1:{}", parent.local_port());
    let agent = Agent::builder().upstream(&far).upstream(&near).arg(url);
    let agent = start_offline(agent.arg("--no-proxy=other.test,.corp.test"));
    agent.add_api_provider(CURL);
    let hosts = "{host: git.corp.test, port: 443},
        {host: blocked.test, port: 443, protocol: rest, access: full}";
    let file = agent.file("policy.yaml", policy(hosts, CURL));
    agent.idle_sandbox("dev", &["--provider", "api", "--policy", &file]);

    agent.curl("dev", &["https://api.test/"]).ok();
    assert!(far.last_request().mentions(SECRET));
    assert_eq!(far.last_request().header("proxy-authorization"), None);
    assert_eq!(opened.try_recv().unwrap(), "Basic bWU6cEBzcw==");

    agent.curl("dev", &["--insecure", "https://git.corp.test/"]).ok();
    assert_eq!((parent.connections(), near.connections()), (1, 1));

    let message = agent.curl("dev", &["https://blocked.test/"]).refused(502, "upstream_failed");
    assert!(message.contains("the parent proxy answered 403"), "{message}");
}
