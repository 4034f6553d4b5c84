//! Long runs, with the agent's clocks moved ahead and its limits as shipped.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use keyfence_tests::mock::{Response, reply};
use keyfence_tests::{
    Agent, AgentBuilder, Mock, TcpMock, WebSocketEcho, eventually, requires_clients,
};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::watch;

use super::preload;
use crate::policy::console::Console;
use crate::providers::issuer::{API, Grant, refresh_token, register};
use crate::support::{CURL, PYTHON, Scene, policy};

const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY: Duration = HOUR.saturating_mul(24);

struct Clocks {
    file: File,
    /// The wall clock's lead, and the monotonic one's.
    ahead: [Duration; 2],
    _folder: TempDir,
}

impl Clocks {
    fn start(agent: AgentBuilder) -> (Agent, Self) {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("clocks").display().to_string();
        fs::write(&path, [0; 16]).unwrap();
        let file = File::options().write(true).open(&path).unwrap();
        let agent = preload(agent, &folder, include_str!("clock.c")).env("CLOCK_FILE", path);
        (agent.start(), Self { file, ahead: <_>::default(), _folder: folder })
    }

    /// Moves only the date, as when the machine is suspended.
    fn suspend(&mut self, time: Duration) {
        self.advance(0, time);
    }

    /// Moves only the clock that timers go by.
    fn run_timers(&mut self, time: Duration) {
        self.advance(1, time);
    }

    fn advance(&mut self, clock: usize, time: Duration) {
        self.ahead[clock] += time;
        let seconds = self.ahead[clock].as_secs().to_ne_bytes();
        self.file.write_all_at(&seconds, 8 * clock as u64).unwrap();
    }

    fn unix_time(&self) -> u64 {
        (UNIX_EPOCH.elapsed().unwrap() + self.ahead[0]).as_secs()
    }
}

/// A body whose `last` part waits for the signal.
fn held(first: &'static str, last: String, mut signal: watch::Receiver<bool>) -> Response {
    reply::stream(async move |mut body| {
        body.send_data(first.into()).await.unwrap();
        signal.wait_for(|given| *given).await.unwrap();
        body.send_data(last.into()).await.unwrap();
    })
}

#[test]
fn a_leaf_is_renewed_during_a_long_run_under_the_roots_that_a_client_first_read() {
    requires_clients!(root, "cc", "openssl");
    let api = Mock::tls(["api.test"]).start();
    let (agent, mut clocks) = Clocks::start(Agent::builder().upstream(&api));
    agent.add_api_provider("/usr/bin/openssl");
    agent.idle_sandbox("dev", &["--provider", "api"]);
    agent.shell("dev", "cp $NODE_EXTRA_CA_CERTS first-roots.pem").run().success();

    for days in [0, 3, 3, 3, 3650] {
        clocks.suspend(DAY * days);
        // Whatever is presented is good now, and still will be in two days.
        let (now, later) = (clocks.unix_time(), clocks.unix_time() + 2 * DAY.as_secs());
        let script = format!(
            "set -e; openssl s_client -connect api.test:443 </dev/null | openssl x509 >leaf.pem
            for time in {now} {later}; do
                openssl verify -trusted first-roots.pem -attime $time leaf.pem
            done"
        );
        agent.shell("dev", &script).run().success();
    }
}

#[test]
fn streams_websockets_and_tunnels_that_are_silent_for_hours_are_not_cut() {
    requires_clients!(root, "cc", CURL, PYTHON);
    let (go_on, signal) = watch::channel(false);
    let events = move |_: &_| held("first\n", "last\n".into(), signal.clone());
    let old = Mock::tls(["old.test"]).http1_only().respond(events.clone());
    let new = Mock::tls(["new.test"]).http2_only().respond(events);
    let socket = WebSocketEcho::start(Mock::tls(["ws.test"]), None);
    let tunnel = TcpMock::start("ssh.test", 22, "hello\n");
    let agent = Agent::builder().upstream(&old).upstream(&new).upstream(&socket).upstream(&tunnel);
    let (agent, mut clocks) = Clocks::start(agent);
    let endpoints = "{host: old.test, port: 443, access: read-only},
        {host: new.test, port: 443, access: read-only},
        {host: ws.test, port: 443, protocol: websocket, access: full}, {host: ssh.test, port: 22}";
    let file = agent.file("policy.yaml", policy(endpoints, "'/**'"));
    agent.idle_sandbox("dev", &["--policy", &file]);

    let mut streams = Vec::new();
    for url in ["https://old.test/", "https://new.test/"] {
        for version in ["--http1.1", "--http2"] {
            let mut stream = agent.exec("dev", [CURL, "-sSN", version, url]).spawn();
            assert_eq!(stream.read_line(), "first");
            streams.push(stream);
        }
    }
    let mut console = Console::start(&agent, "dev");
    assert_eq!(console.eval("(chat := WebSocket('ws.test')).echo('one')"), "one");
    assert_eq!(console.eval("(tunnel := Tunnel('ssh.test', 22)).line()"), "hello");

    // One limit may start when another ends, hence several rounds.
    for _ in 0..3 {
        let stall = "exec 3<>/dev/tcp/old.test/443; printf 'GET / HT' >&3; echo; cat <&3";
        let mut stalled = agent.shell("dev", stall).spawn();
        stalled.read_line();
        eventually("the proxy has seen time pass, and cut off a stalled request", || {
            clocks.run_timers(HOUR);
            !stalled.is_running()
        });
    }

    go_on.send_replace(true);
    for stream in streams {
        assert_eq!(stream.wait().success().stdout, "first\nlast\n");
    }
    assert_eq!(console.eval("chat.echo('two')"), "two");
    assert_eq!(console.eval("tunnel.echo('two')"), "two");
}

#[test]
fn three_sandboxes_that_meet_an_expired_token_wait_for_one_refresh() {
    requires_clients!(root, "cc", CURL);
    let (answer, signal) = watch::channel(true);
    let grant = Arc::<Mutex<Grant>>::default();
    let shared = grant.clone();
    let issuer = Mock::tls(["id.test"]).respond(move |request| {
        let tokens = shared.lock().exchange(&request.text()).unwrap_or_default();
        held(" ", tokens.to_string(), signal.clone())
    });
    let api = Mock::tls(["api.test"]).start();
    let (agent, mut clocks) = Clocks::start(Agent::builder().upstream(&issuer).upstream(&api));
    register(&agent, "{strategy: oauth2, token_url: 'https://id.test/token', client_id: app}");
    let token = refresh_token(0);
    agent.ok(&format!("provider create --type api --credential refresh_token={token}"));
    let sandboxes = ["one", "two", "three"];
    sandboxes.iter().for_each(|name| agent.idle_sandbox(name, &["--provider", "api"]));

    answer.send_replace(false);
    clocks.suspend(HOUR * 9);
    let clients = sandboxes.map(|name| agent.exec(name, [CURL, "-fsSv", API]).spawn());
    eventually("all have asked, and the refresh has begun", || {
        clients.iter().all(|client| client.stderr().contains("> GET /"))
            && grant.lock().generation > 1
    });
    assert!(api.requests().is_empty());
    answer.send_replace(true);

    for client in clients {
        client.wait().success();
    }
    assert_eq!(issuer.requests().len(), 2);
    assert_eq!(api.requests().iter().filter(|sent| sent.mentions("access-token-2")).count(), 3);
}
