//! Hosts, and the addresses that they may resolve to. Nothing here opens a socket.

use keyfence_policy::*;

use crate::rig::*;

fn at(endpoints: &str) -> Engine {
    compile(&Layers::from_user(entries(&format!(
        "e: {{binaries: [{CURL}], endpoints: [{endpoints}]}}"
    ))))
}

fn accepted<'a>(engine: &Engine, host: &str, addresses: &[&'a str]) -> Vec<&'a str> {
    let admission = admit(engine, CURL, host);
    addresses
        .iter()
        .copied()
        .filter(|text| admission.check_address(text.parse().unwrap()).is_ok())
        .collect()
}

const SOME: [&str; 5] = ["8.8.8.8", "10.1.0.1", "::ffff:10.1.0.1", "fd00::1", "64:ff9b::a01:1"];

#[test]
fn a_wildcard_stays_in_its_label_and_never_matches_the_bare_domain() {
    let engine = at(
        "{host: '*.a.com', port: 443}, {host: '**.b.com', port: 443}, {host: '*-ai.c.com', port: 443}",
    );
    for host in ["x.a.com", "X.A.com.", "x.y.b.com", "eu-ai.c.com"] {
        assert_eq!(outcome(&engine, &connection(CURL, host)), "allow", "{host}");
    }
    for host in ["a.com", "x.y.a.com", "b.com", "xb.com", "x.eu-ai.c.com", "x.a.com.evil.org"] {
        assert_eq!(outcome(&engine, &connection(CURL, host)), "destination_not_allowed", "{host}");
    }
    for host in [".a.com", "*.a.com", "x/.a.com", "2130706433", ""] {
        assert_eq!(outcome(&engine, &connection(CURL, host)), "malformed_request", "{host}");
    }
}

#[test]
fn a_private_address_needs_an_exact_host_or_a_range() {
    assert_eq!(accepted(&at("{host: x.a.com, port: 443}"), "x.a.com", &SOME), SOME);
    assert_eq!(accepted(&at("{host: '*.a.com', port: 443}"), "x.a.com", &SOME), ["8.8.8.8"]);
    let ranged = at("{host: '*.a.com', port: 443, allowed_ips: [10.1.0.0/16]}");
    assert_eq!(accepted(&ranged, "x.a.com", &SOME), ["10.1.0.1", "::ffff:10.1.0.1"]);
}

#[test]
fn loopback_link_local_and_unspecified_are_refused_in_every_spelling() {
    let barred = [
        "127.0.0.1",
        "127.9.9.9",
        "0.0.0.0",
        "169.254.1.1",
        "::1",
        "::",
        "fe80::1",
        "::ffff:127.0.0.1",
        "::127.0.0.1",
        "::ffff:0:7f00:1",
        "64:ff9b::7f00:1",
        "64:ff9b:1::a9fe:101",
        "2002:7f00:1::",
        "2002:a9fe:101::1",
        "2001:0:1:2:3:4:80ff:fffe",
        "224.0.0.1",
    ];
    assert!(accepted(&at("{host: x.a.com, port: 443}"), "x.a.com", &barred).is_empty());
    assert!(barred.iter().all(|text| text.parse::<IpRange>().is_err()));
}

#[test]
fn this_machine_is_reached_only_by_its_name() {
    let engine = at("{host: host.openshell.internal, port: 443, allowed_ips: [10.0.0.0/8]}");
    for name in [HOST_GATEWAY, HOST_GATEWAY_ALIAS] {
        assert_eq!(accepted(&engine, name, &["127.0.0.1", "169.254.1.1"]), ["127.0.0.1"]);
    }
    let others =
        at("{host: '*.keyfence.internal', port: 443}, {port: 443, allowed_ips: [10.0.0.0/8]}");
    assert_eq!(
        outcome(&others.learning(), &connection(CURL, HOST_GATEWAY)),
        "destination_not_allowed"
    );
    let loopback = at("{host: localhost, port: 443}, {host: 127.0.0.1, port: 443}");
    for host in ["localhost", "127.0.0.1"] {
        assert_eq!(outcome(&loopback, &connection(CURL, host)), "destination_not_allowed");
    }
}

#[test]
fn an_endpoint_without_a_host_lends_its_rules_to_no_other_address() {
    let engine = at(&format!(
        "{{port: 443, allowed_ips: [10.1.0.0/16], protocol: rest, access: full}}, {{host: {HOST}, port: 443, access: read-only}}"
    ));
    expect(&engine, "request_not_allowed", &["POST /"]);
    assert_eq!(accepted(&engine, "any.example.org", &["8.8.8.8", "10.1.0.1"]), ["10.1.0.1"]);
    assert_eq!(
        outcome(&engine, &connection(CURL, "::ffff:10.1.0.1").sending("POST", "/", None)),
        "allow"
    );
    assert_eq!(outcome(&engine, &connection(CURL, "10.2.0.1")), "destination_not_allowed");

    let two = at(
        "{port: 443, allowed_ips: [10.1.0.0/16], access: full}, {port: 443, allowed_ips: [10.2.0.0/16], access: read-only}",
    );
    assert!(accepted(&two, "any.example.org", &["10.2.0.1"]).is_empty());
}
