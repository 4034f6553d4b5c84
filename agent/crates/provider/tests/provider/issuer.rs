//! A strict token endpoint, which revokes the whole grant when a refresh token is used twice.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::Request;
use keyfence_provider::*;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::rig::*;

pub const LOGIN_FILE: &str = "/home/ada/.claude/.credentials.json";

/// Tokens are `access-N` and `refresh-N`, from 0.
pub struct Issuer {
    pub generation: u32,
    pub lifetime: i64,
    pub revoked: bool,
    pub down: bool,
    /// Sent in place of the next answer.
    pub garbled: Option<(u16, String)>,
}

impl Issuer {
    pub fn redeem(&mut self, token: &str) -> Result<Value, Value> {
        self.revoked |= token != format!("refresh-{}", self.generation);
        if self.revoked {
            return Err(
                json!({"error": "invalid_grant", "error_description": format!("{token} is spent")}),
            );
        }
        self.generation += 1;
        let [access, refresh] =
            ["access", "refresh"].map(|kind| format!("{kind}-{}", self.generation));
        Ok(json!({"access_token": access, "refresh_token": refresh, "expires_in": self.lifetime}))
    }

    fn answer(&mut self, request: &Request<Bytes>) -> Reply {
        if self.down || !request.uri().path().ends_with("/token") {
            return Err(Unreachable("connection refused".into()));
        }
        if let Some((status, body)) = self.garbled.take() {
            return reply(status, body);
        }
        self.redeem(&fields(request)["refresh_token"])
            .map_or_else(|error| reply(400, error), |ok| reply(200, ok))
    }
}

/// The fields of a request's body, in whichever encoding it declares.
pub fn fields(request: &Request<Bytes>) -> HashMap<String, String> {
    match request.headers()["content-type"].as_bytes() {
        b"application/json" => serde_json::from_slice(request.body()).unwrap(),
        _ => form_urlencoded::parse(request.body()).into_owned().collect(),
    }
}

pub fn login_file(generation: u32, expires: i64) -> Value {
    json!({
        "claudeAiOauth": {
            "accessToken": format!("access-{generation}"),
            "refreshToken": format!("refresh-{generation}"),
            "expiresAt": expires * 1000,
            "scopes": ["user:inference"],
            "subscriptionType": "max",
        },
        "mcpOAuth": {"kept": true},
    })
}

pub fn from_login_file() -> Inputs {
    Inputs { login_files: [("oauth_token".into(), LOGIN_FILE.into())].into(), ..Inputs::default() }
}

pub fn world_with_issuer(lifetime: i64) -> (Arc<World>, Arc<Mutex<Issuer>>) {
    let issuer = Issuer { generation: 0, lifetime, revoked: false, down: false, garbled: None };
    let issuer = Arc::new(Mutex::new(issuer));
    let served = Arc::clone(&issuer);
    let world = World::serving(move |request| served.lock().answer(request));
    world.write(LOGIN_FILE, login_file(0, START + 1000));
    (world, issuer)
}

/// An agent with a `claude-sso` provider, whose first exchange has given it `access-1`.
pub struct Agent {
    pub world: Arc<World>,
    pub issuer: Arc<Mutex<Issuer>>,
    pub live: Arc<LiveProvider>,
    pub refresher: Refresher,
    pub sandbox: Sandbox,
}

impl Agent {
    pub async fn new(lifetime: i64) -> Self {
        Self::create(lifetime, &inputs("refresh_token=refresh-0")).await
    }

    pub async fn create(lifetime: i64, inputs: &Inputs) -> Self {
        let (world, issuer) = world_with_issuer(lifetime);
        let created = create("my-claude", builtin("claude-sso"), inputs, true, world.host()).await;
        Self::start(world, issuer, created.unwrap().live)
    }

    pub fn start(world: Arc<World>, issuer: Arc<Mutex<Issuer>>, live: Arc<LiveProvider>) -> Self {
        let sandbox = Sandbox::with(std::slice::from_ref(&live));
        Self { world, issuer, refresher: Refresher::start(&live), live, sandbox }
    }

    /// Loses everything but the store.
    pub fn restart(self) -> Self {
        let stored = self.world.stored.lock().clone().unwrap();
        let provider = Provider::from_secret_bytes(builtin("claude-sso"), &stored).unwrap();
        let live = LiveProvider::new(provider, self.world.host());
        Self::start(self.world, self.issuer, live)
    }

    /// The access token with which a request goes out now.
    pub async fn token(&self) -> Result<String, Refused> {
        let sent = self
            .sandbox
            .send(&holder("/usr/bin/claude"), "POST https://api.anthropic.com/v1/messages")
            .await?;
        Ok(sent.header("authorization").replace("Bearer ", ""))
    }

    pub fn health(&self) -> Health {
        self.live.refresh_status()[0].status
    }

    pub fn exchanges(&self) -> usize {
        self.world.sent.lock().len()
    }

    pub fn assert_grant_intact(&self) {
        assert!(!self.issuer.lock().revoked, "a refresh token was used twice");
    }
}
