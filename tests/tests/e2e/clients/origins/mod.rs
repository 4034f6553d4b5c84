//! Servers that we did not write, as upstreams.

mod grpc;
mod nginx;
mod node;

use keyfence_tests::{Agent, Authority, Route};

use crate::relay::{inspected, open_sandbox, with_private_network};

/// Runs `test` with a sandbox for which each of `hosts` is a port on loopback, from 8443 up, and
/// with a file that holds a certificate for `*.origin.test` and its key.
fn with_origins(hosts: &[&str], test: impl FnOnce(&Agent, &str) + Send) {
    with_private_network(&[], || {
        let route = |(host, local_port): (&&str, u16)| Route {
            host: (*host).into(),
            port: 443,
            local_port,
        };
        let routes = hosts.iter().zip(8443..).map(route);
        let agent = routes.fold(Agent::builder(), |agent, route| agent.upstream(&route)).start();
        open_sandbox(&agent, &inspected(hosts));
        test(&agent, &agent.file("server.pem", Authority::trusted().issue_pem("*.origin.test")));
    });
}
