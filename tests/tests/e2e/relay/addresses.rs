//! Which of a name's addresses are dialled, directly and through a parent proxy.

use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, Command, Mock, requires};

use super::{open_sandbox, with_private_network};
use crate::support::*;

#[test]
fn a_host_is_reached_past_its_bad_and_its_dead_addresses() {
    requires!(root, "curl", "ip", PYTHON);
    with_private_network(
        &["addr add 192.0.2.9/32 dev lo", "addr add 2001:db8::9/128 dev lo"],
        || {
            let mut agent = Agent::builder().prepare();
            let server =
                Command::new(PYTHON).args(["-um", "http.server", "-b", "192.0.2.9", "8080"]);
            let mut server = server.current_dir(agent.workdir()).spawn();
            server.read_line();
            // The guard forbids loopback, where a request must not land.
            let trap = std::net::TcpListener::bind("127.0.0.1:8080").unwrap();
            trap.set_nonblocking(true).unwrap();
            cover(
                &agent,
                "/etc/hosts",
                "127.0.0.1 api.test\n2001:db8::9 api.test\n192.0.2.9 api.test\n",
            );
            cover(&agent, "/etc/host.conf", "multi on\n");
            agent.restart();
            open_sandbox(&agent, "{host: api.test, port: 8080, access: read-only}");
            agent.curl("dev", &["http://api.test:8080/"]).ok();
            assert!(trap.accept().is_err());
        },
    );
}

#[test]
fn a_parent_proxy_is_given_a_name_only_if_any_address_would_do() {
    requires!(root, "curl", "ip");
    // The parent turns everything down, so none of these addresses is ever dialled.
    with_private_network(&[], || {
        let parent = Mock::plain([]).serve(async |_| reply::text(403, ""));
        let mut agent = Agent::builder().prepare();
        cover(&agent, "/etc/hosts", "3fff:f000::1 known.wild.test\n192.0.2.9 private.wild.test\n");
        cover(&agent, "/etc/resolv.conf", "nameserver 127.0.0.1\n");
        let mut asked_for = |config: &str, hosts: &[&str]| {
            let config = format!("proxy: http://127.0.0.1:{}\n{config}", parent.local_port());
            agent.file("keyfence/etc/agent.yaml", config);
            agent.restart();
            open_sandbox(&agent, "{host: '*.wild.test', port: 80}, {host: exact.test, port: 80}");
            let outcome = |host: &&str| {
                let reply = agent.curl("dev", &[&format!("http://{host}/")]);
                let asked = parent.take_requests().pop().map(|request| request.uri.to_string());
                asked.unwrap_or_else(|| {
                    format!("{} {}", reply.status, reply.body.contains("list the exact host"))
                })
            };
            let outcomes = Vec::from_iter(hosts.iter().map(outcome));
            agent.ok("sandbox delete dev");
            outcomes
        };
        let hosts = ["exact.test", "unknown.wild.test", "known.wild.test", "private.wild.test"];
        assert_eq!(
            asked_for("", &hosts),
            ["exact.test:80", "502 true", "[3fff:f000::1]:80", "403 false"]
        );
        assert_eq!(
            asked_for("proxy_keeps_to_public: true", &hosts),
            ["exact.test:80", "unknown.wild.test:80", "known.wild.test:80", "403 false"]
        );
    });
}
