//! What the log and the metrics say of a credential's refreshes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, Mock, eventually, requires};
use serde_json::json;

use crate::daily::start_offline;
use crate::support::{SECRET, Scene};

const PROFILE: &str = "id: api
credentials:
  - name: token
    env_vars: [API_TOKEN]
    required: true
    auth: {style: bearer}
    refresh: {strategy: oauth2_client_credentials, token_url: 'https://id.test/token'}
endpoints: [{host: api.test, port: 443, protocol: rest, access: full}]
binaries: [/usr/bin/curl]";

#[test]
fn rotations_failures_and_expiry_are_logged_and_measured() {
    requires!(root);
    let is_down = Arc::new(AtomicBool::new(false));
    let seen = is_down.clone();
    let issuer = Mock::tls(["id.test"]).respond(move |_| match seen.load(SeqCst) {
        true => reply::text(503, ""),
        false => reply::json(200, &json!({ "access_token": SECRET, "expires_in": 3600 })),
    });
    let agent = start_offline(Agent::builder().upstream(&issuer));
    agent.register_profile(PROFILE);
    agent.ok("provider create --type api --name api --no-verify --credential client_id=me --credential client_secret=hunter2");
    let metric = |name: &str| -> f64 {
        let all = agent.ok("metrics");
        let start = format!("keyfence_credential_{name}{{");
        let line = all.stdout.lines().find(|line| line.starts_with(&start));
        line.map_or(0.0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
    };
    eventually("the first token is counted", || metric("rotations_total") == 1.0);
    agent.ok("provider rotate api");
    eventually("the second is counted", || metric("rotations_total") == 2.0);
    assert!((1800.0..=3600.0).contains(&metric("expiry_seconds")));

    is_down.store(true, SeqCst);
    agent.keyfence(["provider", "rotate", "api"]).run().failure();
    eventually("the failure is counted", || metric("refresh_failures_total") >= 1.0);
    let log = agent.ok("logs --agent").stdout_has("'api/token' refreshed, expires");
    log.stdout_has("'api/token' not refreshed").never_shows(SECRET).never_shows("hunter2");
}
