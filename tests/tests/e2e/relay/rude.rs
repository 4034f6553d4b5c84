//! What holds whatever an origin does.

use std::io::{BufRead, BufReader, Write};
use std::{collections::HashSet, fs, net::TcpListener, sync::mpsc, thread};

use h2::Reason;
use http::Version;
use keyfence_tests::mock::rude::{Fault, Manner, Point, Rude, Visit, content};
use keyfence_tests::{Agent, Mock, Route, eventually, mock::reply, requires};

use super::{Worker, inspected, open_sandbox};
use crate::support::*;

const REQUESTS: usize = 120;
const UPLOADS: [usize; 4] = [0, 10, 20_000, 300_000];

/// Sends [`REQUESTS`] to the origin, eight at a time, and checks what became of each.
fn round(agent: &Agent, origin: &Rude, name: &str, version: &str, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut plan = Vec::new();
    let mut config = Vec::new();
    for number in 0..REQUESTS {
        let scale = random.u32(1..20);
        let (length, upload) = (random.usize(1..1 << scale), random.choice(UPLOADS).unwrap());
        let method =
            if upload > 0 { "POST" } else { random.choice(["GET", "GET", "DELETE"]).unwrap() };
        let path = format!("/{name}-{number}/{length}");
        let mut lines = format!(
            "url = https://rude.test{path}\nrequest = {method}\noutput = got-{name}-{number}\n{version}\n\
             write-out = \"{number} %{{exitcode}} %{{http_code}}\\n\"\n"
        );
        if upload > 0 {
            lines += &format!("data-binary = @upload-{upload}\n");
            if version == "http1.1" && random.bool() {
                lines += "header = \"Transfer-Encoding: chunked\"\n";
            }
        }
        config.push(lines);
        plan.push((path, length, upload));
    }
    // Not `--parallel`: with several streams on a connection, curl 7.88 overlooks some resets.
    // `clients::origins::node` has a client that does not.
    for (number, part) in config.chunks(REQUESTS / 8).enumerate() {
        agent.work_file(&format!("part-{number}"), part.join("next\n"));
    }
    let output = agent.shell("dev", "for part in part-*; do curl -s -K $part & done; wait").run();
    assert_eq!(output.stdout.lines().count(), REQUESTS, "every request ends: {output}");

    let (all, mut whole) = (origin.visits(), 0);
    for line in output.stdout.lines() {
        let [number, exit, status] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
        let (path, length, upload) = &plan[number.parse::<usize>().unwrap()];
        let visits: Vec<&Visit> = all.iter().filter(|visit| visit.path == *path).collect();
        let story = format!("seed {seed}, curl says {line}: {visits:?}");

        // The one exception: a GET whose kept connection ended without another byte.
        let taken = visits.iter().filter(|visit| !visit.disowned).count();
        assert!(
            taken <= if visits.iter().all(|visit| visit.method == "GET") { 2 } else { 1 },
            "delivered twice, {story}"
        );
        assert!(
            visits.iter().all(|visit| visit.upload.is_none_or(|got| got == *upload)),
            "{story}"
        );

        if (exit, status) == ("0", "200") {
            let got = fs::read(agent.workdir().join(format!("got-{name}-{number}"))).unwrap();
            assert!(got == content(*length), "{} bytes passed for the whole, {story}", got.len());
            assert!(
                visits.iter().any(|visit| visit.answered && visit.upload == Some(*upload)),
                "{story}"
            );
            whole += 1;
        } else {
            assert!(["000", "200", "502"].contains(&status), "{story}");
        }
    }
    assert!((REQUESTS / 3..REQUESTS).contains(&whole), "{whole} whole replies prove little");
}

fn survives(origin_version: Version, seed: u64) {
    let seed = std::env::var("KEYFENCE_SEED").map_or(seed, |seed| seed.parse().unwrap());
    let origin = Rude::seeded("rude.test", origin_version, seed);
    let agent = Agent::builder().upstream(&origin).start();
    open_sandbox(&agent, &inspected(&["rude.test"]));
    UPLOADS
        .iter()
        .for_each(|size| drop(agent.work_file(&format!("upload-{size}"), content(*size))));
    let worker = Worker::of(&agent);
    let descriptors = worker.descriptors();

    let mut memory = Vec::new();
    for (number, version) in ["http1.1", "http2"].repeat(2).into_iter().enumerate() {
        round(&agent, &origin, &format!("round{number}"), version, seed + number as u64);
        memory.push(worker.memory());
    }
    // The allocator keeps what the first rounds needed.
    assert!(memory[3] <= memory[1] + 8, "memory grew from round to round: {memory:?} MiB");
    let kinds = HashSet::<_>::from_iter(
        origin.visits().iter().map(|visit| std::mem::discriminant(&visit.manner.fault)),
    );
    assert_eq!(kinds.len(), 7);

    // Only what is pooled is still open, and that goes with the origin.
    drop(origin);
    eventually("every descriptor has been closed", || worker.descriptors() <= descriptors);
}

#[test]
fn a_rude_http1_origin_breaks_only_its_own_replies() {
    requires!(root, "curl");
    survives(Version::HTTP_11, 1);
}

#[test]
fn a_rude_http2_origin_breaks_only_its_own_replies() {
    requires!(root, "curl");
    survives(Version::HTTP_2, 2);
}

#[test]
fn what_was_not_processed_is_sent_again_while_its_body_is_at_hand() {
    requires!(root, "curl");
    let origin = Rude::start("api.test", Version::HTTP_2, |path, earlier| {
        let refuse = Fault::Reset(Reason::REFUSED_STREAM);
        match (path.split('/').nth(1).unwrap(), earlier) {
            ("refused-at-once", 0) | ("refused-always", _) => {
                Manner::new(refuse, Point::Request(0))
            }
            ("refused-late" | "too-long", 0) => Manner::new(refuse, Point::Request(usize::MAX)),
            ("left-out", 0) => Manner::new(Fault::GoAway, Point::Request(0)),
            ("failed", 0) => Manner::new(Fault::Reset(Reason::INTERNAL_ERROR), Point::Request(0)),
            _ => Manner::POLITE,
        }
    });
    let agent = Agent::builder().upstream(&origin).start();
    open_sandbox(&agent, &inspected(&["api.test"]));
    for (name, size, status, visits) in [
        ("refused-at-once", 3 << 20, 200, 2),
        ("refused-late", 1 << 20, 200, 2),
        ("left-out", 1000, 200, 2),
        ("refused-always", 1000, 502, 4),
        ("too-long", 3 << 20, 502, 1),
        ("failed", 1000, 502, 1),
    ] {
        agent.work_file("upload", content(size));
        // The first request leaves a connection in the pool of the thread that serves the second.
        let (url, quiet) = (format!("https://api.test/{name}/1"), ["-sS", "-o", "/dev/null"]);
        let curl =
            agent.exec("dev", [CURL]).args(quiet).args(["https://api.test/first/1", "--next"]);
        let output =
            curl.args(quiet).args(["-w", "%{http_code}", "--data-binary", "@upload", &url]).run();
        assert_eq!(output.success().stdout, status.to_string(), "{name}");
        let seen =
            Vec::from_iter(origin.visits().into_iter().filter(|visit| visit.path.contains(name)));
        assert_eq!(seen.len(), visits, "{name}");
        assert_eq!(seen[visits - 1].upload, (status == 200).then_some(size), "{name}");
    }
}

#[test]
fn a_get_is_sent_again_only_if_its_kept_connection_ends_without_a_byte() {
    requires!(root, "curl");
    let (listener, (note, seen)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let local_port = listener.local_addr().unwrap().port();
    // It answers the first request on a connection, and closes at the second.
    thread::spawn(move || {
        for stream in listener.incoming().take(3).map(Result::unwrap) {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let mut paths = lines
                .filter_map(|line| Some(line.strip_prefix("GET ")?.split(' ').next()?.to_owned()));
            note.send(paths.next().unwrap()).unwrap();
            (&stream).write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
            let last = paths.next().unwrap_or_default();
            note.send(last.clone()).unwrap();
            if last == "/begun" {
                (&stream).write_all(b"HTTP/1.1 200 OK\r\n").unwrap();
            }
        }
    });
    let agent =
        Agent::builder().upstream(&Route { host: "api.test".into(), port: 80, local_port }).start();
    open_sandbox(&agent, "{host: api.test, port: 80, access: read-only}");
    let curl = agent.exec("dev", [CURL, "-sS", "-o", "/dev/null", "-w", "%{http_code} "]);
    let output = curl.arg("http://api.test/{first,raced,begun}").run().success();
    assert_eq!(output.stdout, "204 204 502 ");
    assert_eq!(Vec::from_iter(seen.try_iter()), ["/first", "/raced", "/raced", "/begun"]);
}

#[test]
fn a_broken_reply_does_not_look_whole_in_http_1_0_either() {
    requires!(root, PYTHON);
    let origin = Mock::plain(["api.test"]).respond(|_| {
        reply::stream(async |mut body| {
            body.send_data("a part".into()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            body.abort("the server died".into());
        })
    });
    let agent = Agent::builder().upstream(&origin).start();
    open_sandbox(&agent, "{host: api.test, port: 80, access: read-only}");
    let program = r#"
import socket
client = socket.create_connection(("api.test", 80))
client.sendall(b"GET / HTTP/1.0\r\nHost: api.test\r\n\r\n")
try:
    reply = client.makefile("rb").read()
    assert b" 502 " in reply, reply
except ConnectionResetError:
    pass
"#;
    agent.python("dev", program).run().success();
}
