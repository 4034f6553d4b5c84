//! The rig itself, with real clients and no agent, so that a failure elsewhere is the product's.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use http::{HeaderMap, Version};
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::mock::sha256;
use keyfence_tests::{
    Authority, Certificate, Command, GitHub, Mock, TcpMock, Upstream, User, WebSocketEcho,
    eventually, requires,
};
use tempfile::TempDir;

/// A folder with the mocks' CA, and clients that trust it and go straight to a mock.
struct Clients(TempDir);

impl Clients {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("ca.pem"), Authority::trusted().pem()).unwrap();
        Self(folder)
    }

    fn curl(&self, mock: &impl Upstream) -> Command {
        let route = format!("::127.0.0.1:{}", mock.routes()[0].local_port);
        let curl = Command::new("curl").current_dir(&self.0);
        curl.args(["-sS", "--cacert", "ca.pem", "--connect-to", &route])
    }

    /// git has no `--connect-to`, so its URLs name the mock's port, and this gives the address.
    fn git(&self, github: &GitHub, folder: &str) -> Command {
        let resolve =
            format!("http.curloptResolve=github.com:{}:127.0.0.1", github.web.local_port());
        Command::new("git")
            .args(["-c", &resolve, "-c", "user.name=Test", "-c", "user.email=test@example.com"])
            .env("GIT_SSL_CAINFO", self.0.path().join("ca.pem"))
            .env("GIT_TERMINAL_PROMPT", "0")
            .current_dir(self.0.path().join(folder))
    }
}

fn site_url(github: &GitHub, password: &str) -> String {
    format!("https://me:{password}@github.com:{}/acme/site.git", github.web.local_port())
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    boring::rand::rand_bytes(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_mock_speaks_the_versions_it_is_given() {
    requires!("curl");
    let (clients, mock) = (Clients::new(), || Mock::tls(["a.test"]));
    for (mock, flag, expected) in [
        (mock(), "--http2", Some(Version::HTTP_2)),
        (mock(), "--http1.1", Some(Version::HTTP_11)),
        (mock().http1_only(), "--http2", Some(Version::HTTP_11)),
        (mock().http2_only(), "--http1.1", None),
    ] {
        let mock = mock.start();
        clients.curl(&mock).args([flag, "https://a.test/"]).run();
        assert_eq!(mock.requests().first().map(|request| request.version), expected);
    }
}

#[test]
fn a_mock_records_requests_and_counts_connections() {
    requires!("curl");
    let (clients, mock, body) = (Clients::new(), Mock::plain(["a.test"]).start(), noise(5 << 20));
    let urls = ["http://a.test/one?q=1", "http://a.test/two"];
    let curl = clients.curl(&mock).args(["--data-binary", "@-", "-H", "x-note: hello"]);
    assert_eq!(curl.args(urls).stdin(body.clone()).run().success().stdout, "okok");

    let [one, two] = mock.requests().try_into().unwrap();
    assert_eq!((one.uri.to_string().as_str(), two.path()), ("/one?q=1", "/two"));
    assert_eq!((one.authority(), one.header("x-note")), (Some("a.test"), Some("hello")));
    assert_eq!((two.body_length, two.body_sha256()), (body.len(), sha256(body)));
    assert_eq!(mock.connections(), 1);
    eventually("the connection closes", || mock.open_connections() == 0);
}

#[test]
fn a_client_refuses_each_bad_certificate() {
    requires!("curl");
    for (certificate, complaint) in [
        (Certificate::WrongName, "subject name"),
        (Certificate::Untrusted, "issuer"),
        (Certificate::Expired, "expired"),
    ] {
        let (clients, mock) =
            (Clients::new(), Mock::tls(["a.test"]).certificate(certificate).start());
        clients.curl(&mock).arg("https://a.test/").run().exit_code(60).stderr_has(complaint);
        assert!(mock.requests().is_empty());
    }
}

#[test]
fn a_streamed_body_arrives_piece_by_piece_and_ends_in_trailers() {
    requires!("curl");
    let (release, released) = tokio::sync::watch::channel(());
    let mock = Mock::tls(["a.test"]).respond(move |_| {
        let mut released = released.clone();
        let response = reply::stream(|mut body| async move {
            body.send_data("first\n".into()).await.unwrap();
            released.changed().await.unwrap();
            let status = ("grpc-status".parse().unwrap(), "0".parse().unwrap());
            body.send_trailers(HeaderMap::from_iter([status])).await.unwrap();
        });
        response.with_header("trailer", "grpc-status")
    });
    let clients = Clients::new();
    let mut curl = clients.curl(&mock).args(["-N", "-D", "head", "https://a.test/"]).spawn();
    assert_eq!(curl.read_line(), "first");
    release.send(()).unwrap();
    curl.wait().success();
    assert!(fs::read_to_string(clients.0.path().join("head")).unwrap().contains("grpc-status: 0"));
}

#[test]
fn the_github_api_wants_the_current_token() {
    requires!("curl");
    let (clients, github) = (Clients::new(), GitHub::start());
    let call = |token: &str, path: &str| {
        let curl = clients.curl(&github.api).args(["--oauth2-bearer", token]);
        curl.arg(format!("https://api.github.com{path}"))
    };
    let (old, new) = (github.token(), github.rotate_token());
    assert_eq!(call(&old, "/user").run().json()["message"], "Bad credentials");
    call(&new, "/user").arg("-i").run().stdout_has("x-oauth-scopes: repo").stdout_has("octocat");
    let answer = call(&new, "/graphql").args(["-d", r#"{"query":"{viewer{login}}"}"#]).run().json();
    assert_eq!(answer["data"]["viewer"]["login"], GitHub::LOGIN);
}

#[test]
fn git_is_turned_away_without_the_token_as_its_password() {
    requires!("git");
    let (clients, github) = (Clients::new(), GitHub::start());
    github.add_repository("acme/site");
    let bearer = format!("http.extraHeader=Authorization: Bearer {}", github.token());
    let git = clients.git(&github, "").args(["-c", &bearer, "ls-remote"]);
    git.arg(site_url(&github, "wrong")).run().failure().stderr_has("Authentication failed");
}

#[test]
fn git_clones_pushes_in_chunks_and_fetches_with_gzip() {
    requires!("git");
    let (clients, github) = (Clients::new(), GitHub::start());
    github.add_repository("acme/site");
    let git = |folder| clients.git(&github, folder).args(["-c", "http.version=HTTP/1.1"]);
    let saw =
        |name, value| github.web.take_requests().iter().any(|r| r.header(name) == Some(value));
    for copy in ["one", "two"] {
        git("").args(["clone", &site_url(&github, &github.token()), copy]).run().success();
    }

    let large = noise(2 << 20);
    fs::write(clients.0.path().join("one/large"), &large).unwrap();
    git("one").args(["add", "large"]).run().success();
    git("one").args(["commit", "-m", "Add a large file"]).run().success();
    git("one").arg("push").run().success();
    assert!(saw("transfer-encoding", "chunked"));

    // git compresses a request of over 1 KiB, which it takes many branches to reach.
    let branches = (0..40).map(|n| {
        format!("commit refs/heads/b{n}\ncommitter M <m@example.com> {n} +0000\ndata 0\n")
    });
    github.git("acme/site").arg("fast-import").stdin(String::from_iter(branches)).run().success();
    git("two").args(["pull", "--ff-only"]).run().success();
    assert!(saw("content-encoding", "gzip"));
    assert_eq!(sha256(fs::read(clients.0.path().join("two/large")).unwrap()), sha256(large));
}

#[test]
fn the_tcp_mock_speaks_first_and_then_echoes() {
    let mock = TcpMock::start("a.test", 25, "220 ready\n");
    let mut stream = TcpStream::connect(("127.0.0.1", mock.local_port())).unwrap();
    let mut greeting = [0; 10];
    stream.read_exact(&mut greeting).unwrap();
    stream.write_all(b"hello").unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(&greeting, b"220 ready\n");
    assert_eq!(std::io::read_to_string(stream).unwrap(), "hello");
}

#[test]
fn the_websocket_mock_greets_echoes_and_hangs_up_when_dropped() {
    let mock = WebSocketEcho::start(Mock::plain(["a.test"]), Some("welcome"));
    let stream = TcpStream::connect(("127.0.0.1", mock.local_port())).unwrap();
    let (mut socket, _) = tungstenite::client("ws://a.test/chat", stream).unwrap();
    assert_eq!(socket.read().unwrap(), "welcome".into());
    socket.send("hello".into()).unwrap();
    assert_eq!(socket.read().unwrap(), "hello".into());
    assert_eq!((mock.messages(), mock.last_request().path()), (vec!["hello".into()], "/chat"));
    drop(mock);
    assert!(socket.read().is_err());
}

#[test]
fn a_command_gets_a_clean_environment_and_the_user_it_is_given() {
    requires!(root, "setpriv");
    let environment = Command::new("env").run().success().stdout;
    assert_eq!(environment, "PATH=/usr/bin:/bin:/usr/sbin:/sbin\n");
    let id = Command::new("sh").args(["-c", "id -u; id -G"]).user(&User::new(4242).in_group(77));
    assert_eq!(id.run().success().stdout, "4242\n4242 77\n");
}

#[test]
#[should_panic(expected = "still running after")]
fn a_command_that_outlasts_its_time_fails_the_test() {
    Command::new("sleep").arg("600").timeout(Duration::ZERO).run();
}

/// A virtual machine has only what was packed for it, and a missing library shows here first.
#[test]
fn the_programs_that_tests_rely_on_start() {
    requires!("gh", "runc", "crun", "python3");
    for program in ["gh", "runc", "crun"] {
        Command::new(program).arg("--version").run().success().stdout_has("version");
    }
    let script = "import asyncio, ctypes, http.client, ssl; print(ssl.OPENSSL_VERSION)";
    Command::new("python3").args(["-c", script]).run().success().stdout_has("OpenSSL");
}

#[test]
fn the_root_of_this_machine_can_be_pivoted_away_from() {
    requires!(root, "unshare", "pivot_root");
    let folder = TempDir::new().unwrap();
    let script = r#"mount -t tmpfs new "$0" && cd "$0" && pivot_root . . && echo pivoted"#;
    let unshare = Command::new("unshare").args(["--mount", "sh", "-c", script]);
    assert_eq!(unshare.arg(folder.path()).run().success().stdout, "pivoted\n");
}
