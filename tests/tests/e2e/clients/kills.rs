//! Kills the agent in the middle of store writes. It restarts too often for the virtual machines.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::Path,
    thread,
    time::Duration,
};

use keyfence_tests::{Agent, requires_clients};

use crate::support::*;

/// Whether the agent acknowledged a secret that ends in `number`.
fn update(socket: &Path, number: u32) -> bool {
    let body = format!(
        r#"{{"inputs": {{"credentials": [["API_TOKEN", "a-long-enough-secret-{:04}"]]}}}}"#,
        number % 10_000
    );
    let mut reply = String::new();
    let _ = UnixStream::connect(socket).and_then(|mut stream| {
        write!(
            stream,
            "PATCH /v1/providers/api HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )?;
        stream.read_to_string(&mut reply)
    });
    reply.starts_with("HTTP/1.0 200")
}

#[test]
fn two_hundred_kills_during_writes_lose_no_acknowledged_change() {
    requires_clients!(root);
    let mut agent = Agent::start();
    agent.add_api_provider(CURL);
    let (socket, mut next, mut random) = (agent.home().join("run/agent.sock"), 0, 0x9e37_79b9_u32);
    for _ in 0..200 {
        assert!(update(&socket, next));
        random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        let refused = thread::scope(|scope| {
            let writer = scope.spawn(|| {
                (next + 1..next + 5000).find(|number| !update(&socket, *number)).unwrap()
            });
            thread::sleep(Duration::from_micros(u64::from(random >> 18)));
            agent.kill();
            writer.join().unwrap()
        });
        agent.restart();
        let masked =
            agent.ok("provider get api --output json").json()["credentials"][0]["masked"].clone();
        let stored: u32 = masked.as_str().unwrap().trim_start_matches('.').parse().unwrap();
        // The one that was under way may have landed too.
        assert!(
            [refused - 1, refused].map(|number| number % 10_000).contains(&stored),
            "{stored} after {refused}"
        );
        next = refused + 1;
    }
}
