//! An issuer that revokes the whole grant when a refresh token comes twice, and its API.

use std::fs;
use std::sync::Arc;

use keyfence_tests::mock::{Response, reply};
use keyfence_tests::{Agent, Command, Mock, Recorded};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};

use crate::support::{CURL, Scene};

/// What every refresh token and the client secret begin with, so that one search finds a leak.
pub const HOST_ONLY: &str = "host-only";
pub const API: &str = "https://api.test/";

pub struct Issuer {
    pub mock: Mock,
    grant: Arc<Mutex<Grant>>,
}

#[derive(Default)]
pub struct Grant {
    /// The number in the newest tokens.
    pub generation: u32,
    pub revoked: bool,
    /// The status and body to answer with, instead of making an exchange.
    pub fault: Option<(u16, String)>,
    /// In seconds. Eight hours if there is none.
    pub lifetime: Option<u32>,
}

pub fn refresh_token(generation: u32) -> String {
    format!("{HOST_ONLY}-refresh-{generation}-end")
}

impl Grant {
    /// What a tool on the host does too. `None` if the grant is revoked.
    pub fn exchange(&mut self, offer: &str) -> Option<Value> {
        self.revoked |= !offer.contains(&refresh_token(self.generation));
        self.generation += u32::from(!self.revoked);
        (!self.revoked).then(|| {
            json!({
                "access_token": format!("access-token-{}", self.generation),
                "refresh_token": refresh_token(self.generation),
                "token_type": "Bearer",
                "expires_in": self.lifetime.unwrap_or(28_800),
            })
        })
    }

    fn answer(&mut self, request: &Recorded) -> Response {
        if !request.path().ends_with("/token") {
            let bearer = request.header("authorization").unwrap_or_default();
            let generation = bearer.strip_prefix("Bearer access-token-").filter(|_| !self.revoked);
            return generation.map_or(reply::text(401, ""), |g| reply::text(200, format!("{g}\n")));
        }
        if let Some((status, body)) = self.fault.clone() {
            return reply::text(status, body);
        }
        match self.exchange(&request.text()) {
            Some(tokens) => reply::json(200, &tokens),
            None => {
                let echo = request.text();
                reply::json(400, &json!({ "error": "invalid_grant", "error_description": echo }))
            }
        }
    }
}

impl Issuer {
    /// Its API answers with the generation of the access token that it was sent.
    pub fn start() -> Self {
        let grant = Arc::<Mutex<Grant>>::default();
        let shared = grant.clone();
        let names = [
            "api.test",
            "id.test",
            "platform.claude.com",
            "api.anthropic.com",
            "oauth2.googleapis.com",
        ];
        Self { mock: Mock::tls(names).respond(move |request| shared.lock().answer(request)), grant }
    }

    pub fn grant(&self) -> MutexGuard<'_, Grant> {
        self.grant.lock()
    }

    /// An agent with the provider `api`, which has made its first exchange.
    pub fn agent(&self) -> Agent {
        let agent = Agent::builder().upstream(&self.mock).start();
        register(&agent, "{strategy: oauth2, token_url: 'https://id.test/token', client_id: app}");
        let secret = format!("--credential client_secret={HOST_ONLY}-client");
        let token = format!("--credential refresh_token={}", refresh_token(0));
        agent.ok(&format!("provider create --type api {secret} {token}")).never_shows(HOST_ONLY);
        agent
    }
}

/// Registers the profile `api`, whose token goes from curl to `api.test`.
pub fn register(agent: &Agent, refresh: &str) {
    agent.register_profile(&format!(
        "id: api
credentials:
  - name: token
    env_vars: [API_TOKEN]
    required: true
    auth: {{style: header, header_name: Authorization, prefix: 'Bearer '}}
    refresh: {refresh}
endpoints: [{{host: api.test, port: 443, protocol: rest, access: full}}]
binaries: [{CURL}]"
    ));
}

pub fn rotate(agent: &Agent) -> Command {
    agent.keyfence(["provider", "rotate", "api"])
}

/// Searches the sandbox `dev`, the API's replies, the logs and the agent's files.
#[track_caller]
pub fn assert_no_leak(agent: &Agent) {
    for command in
        ["provider get api", "provider refresh-status api", "sandbox get dev", "logs dev"]
    {
        agent.ok(&format!("{command} --output json")).never_shows(HOST_ONLY);
    }
    let inside = agent.shell("dev", "env; cat /proc/[0-9]*/environ; grep -rs . /run /sandbox /tmp");
    inside.run().stdout_has("API_TOKEN").never_shows(HOST_ONLY).never_shows("access-token");
    let search = Command::new("grep").args(["-rlaD", "skip", HOST_ONLY]).arg(agent.home());
    assert_eq!(search.run().stdout, "");
    assert!(!agent.output().contains(HOST_ONLY));
}

pub fn read_json(path: &str) -> Value {
    fs::read_to_string(path).unwrap().parse().unwrap()
}
