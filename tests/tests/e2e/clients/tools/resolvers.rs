//! Resolvers other than glibc's, which speak DNS themselves and check who answered.

use keyfence_tests::{Agent, Command, GitHub, requires_clients};

use crate::daily::start_offline;
use crate::support::Scene;

const LOOKUP: &str = r#"
#include <netdb.h>
#include <stdio.h>

int main(int count, char **names) {
    struct addrinfo *found;
    char text[64];
    if (getaddrinfo(names[1], NULL, NULL, &found)) return 1;
    getnameinfo(found->ai_addr, found->ai_addrlen, text, sizeof text, NULL, 0, NI_NUMERICHOST);
    puts(text);
}"#;

#[test]
fn musl_and_c_ares_get_the_address_that_glibc_gets() {
    requires_clients!(root, "musl-gcc", "node", "getent");
    let agent = Agent::for_developer().start();
    let compile = Command::new("musl-gcc").args(["-static", "-o", "musl"]);
    compile.arg(agent.file("lookup.c", LOOKUP)).current_dir(agent.workdir()).run().success();
    agent.idle_sandbox("dev", &[]);
    let lookup = |script: &str| agent.shell("dev", script).run().success().stdout;

    let address = lookup("getent hosts api.test | cut -d ' ' -f 1");
    assert!(address.starts_with("198.18."), "{address}");
    assert_eq!(lookup("./musl api.test"), address);
    // Node's `resolve` is c-ares. A program may also name a server of its own.
    for servers in ["dns.getServers()", "['192.0.2.53']", "['2001:db8::53']"] {
        let resolve = "dns.resolve4('api.test', (_, found) => console.log(found[0]))";
        assert_eq!(lookup(&format!("node -e \"dns.setServers({servers}); {resolve}\"")), address);
    }
}

#[test]
fn gos_own_resolver_finds_the_proxy() {
    requires_clients!(root, "gh");
    let github = GitHub::start();
    let agent = start_offline(Agent::for_developer().upstream(&github));
    agent.add_github_provider("work", &github.token());
    let options = ["--provider", "work", "--env", "GODEBUG=netdns=go+1"];
    let output = agent.sandbox(options, ["gh", "api", "user"]).run().success();
    output.stdout_has(GitHub::LOGIN).stderr_has("Go's");
}
