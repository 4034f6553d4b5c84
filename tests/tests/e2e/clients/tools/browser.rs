//! A real browser inside, and addresses that a sandbox wants opened outside.

use std::net::TcpListener;

use keyfence_tests::{Agent, Command, Mock, eventually, mock::reply, requires_clients};

use crate::daily::start_offline;
use crate::support::{CURL, PYTHON, policy};

#[test]
fn headless_chromium_trusts_an_inspected_host() {
    requires_clients!(root, "chromium");
    let page = Mock::tls(["docs.test"]).respond(|_| reply::text(200, "<p>the page</p>"));
    let agent = start_offline(Agent::for_developer().upstream(&page));
    let rules = policy("{host: docs.test, port: 443, protocol: rest, access: read-only}", "/**");
    let rules = agent.file("policy.yaml", rules);
    // Its own sandbox needs namespaces.
    let chromium = "chromium --headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
        --disable-component-update --dump-dom https://docs.test/";
    // The second `run` finds the home that the first one left.
    for launch in ["sandbox create", "run", "run"] {
        let launch = agent.keyfence(launch.split(' ')).args(["--policy", &rules, "--"]);
        launch.args(chromium.split_whitespace()).run().success().stdout_has("the page");
    }
}

#[test]
fn an_opened_address_is_shown_and_only_its_callback_gets_in() {
    requires_clients!(root, PYTHON, CURL);
    let agent = Agent::for_developer().start();
    // Below the range from which the kernel hands ports to the other tests.
    let port =
        (21_000..22_000).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
    let login = format!(
        r#"import http.server, subprocess, webbrowser
class Callback(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.path); self.send_response(200); self.end_headers(); self.wfile.write(b"logged in")
server = http.server.HTTPServer(("127.0.0.1", {port}), Callback)
assert subprocess.run(["xdg-open", "file:///etc/passwd"]).returncode == 4
print("file:///etc/passwd", file=open("/run/browser/addresses", "w"), flush=True)
webbrowser.open("https://login.test/\x1b[2J?redirect_uri=http%3A%2F%2Flocalhost%3A{port}%2Fcallback")
server.handle_request()"#
    );
    let running = agent.keyfence(["run", PYTHON, "-c", &login]).spawn();
    eventually("the address is shown", || {
        running.stderr().contains(&format!("through port {port}"))
    });
    let visit = |path: &str| {
        Command::new(CURL).arg("-sS").arg(format!("http://127.0.0.1:{port}{path}")).run()
    };
    visit("/another-service").failure();
    visit("/callback?code=7").success().stdout_has("logged in");
    let output =
        running.wait().success().stderr_has("https://login.test/%1B[2J?").never_shows("passwd");
    assert_eq!(output.stdout, "/callback?code=7\n");
}
