//! Each OAuth flow, against the npm package oidc-provider.

use keyfence_tests::{Agent, Command, Mock, Running, eventually, requires_clients};
use serde_json::Value;

use super::tool;
use crate::providers::issuer::{API, register, rotate};
use crate::support::{CURL, PYTHON, Scene};

/// It has characters that Basic authentication must encode first.
const CLIENT_SECRET: &str = "a:client+secret/0123%";

struct Setting {
    agent: Agent,
    api: Mock,
    issuer: String,
    _server: Running,
}

impl Setting {
    /// `more` adds to the profile's `refresh` block, which knows only the issuer's address.
    fn start(more: &str) -> Self {
        let node =
            Command::new("node").current_dir(tool("node")).env("CLIENT_SECRET", CLIENT_SECRET);
        let mut server =
            node.args(["--input-type=module", "-e", include_str!("oauth_server.mjs")]).spawn();
        let issuer =
            (0..20).find_map(|_| server.read_line().strip_prefix("issuer ").map(String::from));
        let (issuer, api) = (issuer.unwrap(), Mock::tls(["api.test"]).start());
        let agent = Agent::for_developer().upstream(&api).start();
        register(&agent, &format!("{{strategy: oidc, issuer: '{issuer}', {more}}}"));
        Self { agent, api, issuer, _server: server }
    }

    fn log_in(&self, command: &str) {
        let mut login = self.agent.keyfence(command.split(' ')).spawn();
        let mut url = None;
        eventually("a URL is shown", || {
            let shown = login.stderr();
            let urls = shown.split_whitespace().filter(|word| word.starts_with(&self.issuer));
            url = urls.max_by_key(|url| url.len()).map(String::from);
            url.is_some() && shown.ends_with('\n') || !login.is_running()
        });
        let Some(url) = url else { panic!("{}", login.wait()) };
        let shown = login.stderr();
        let code = shown.split_once("enter the code ").map_or("", |(_, code)| code.trim());
        let browser = Command::new(PYTHON).args(["-c", include_str!("oauth_browser.py")]);
        browser.args([&url, code]).run().success().never_shows("<form");
        login.wait().success();
    }

    /// The token that a request from the sandbox gets, and what the issuer says of it.
    fn token_in_use(&self) -> (String, Value) {
        self.agent.curl("dev", &[API]).ok();
        let token = self.api.last_request().header("authorization").unwrap().replace("Bearer ", "");
        let url = format!(
            "{}/token/introspection",
            self.issuer.replace("host.keyfence.internal", "127.0.0.1")
        );
        let ask = ["-sS", "-d", "client_id=tool", "-d", &format!("token={token}"), &url];
        let facts = Command::new(CURL).args(ask).run().success().json();
        assert_eq!(facts["active"], true, "{facts}");
        (token, facts)
    }

    fn assert_rotates(&self, field: &str, value: &str) {
        let (mut before, _) = self.token_in_use();
        for _ in 0..2 {
            rotate(&self.agent).run().success();
            let (token, facts) = self.token_in_use();
            assert!(token != before && facts[field] == value, "{facts}");
            before = token;
        }
    }
}

#[test]
fn a_browser_login_and_a_device_login_each_give_a_grant_that_refreshes() {
    requires_clients!(root, CURL, PYTHON, "node", tool("node/node_modules/oidc-provider"));
    let setting = Setting::start("client_id: tool, scopes: [openid]");
    setting.log_in("provider create --type api --login browser");
    setting.agent.idle_sandbox("dev", &["--provider", "api"]);
    setting.assert_rotates("sub", "ada");
    let (first, _) = setting.token_in_use();

    setting.log_in("provider update api --login device");
    assert_ne!(setting.token_in_use().0, first);
    setting.assert_rotates("sub", "ada");
}

#[test]
fn client_credentials_are_exchanged_and_a_wrong_secret_stores_nothing() {
    requires_clients!(root, CURL, "node", tool("node/node_modules/oidc-provider"));
    let setting = Setting::start("client_id: service, grant_type: client_credentials");
    let create = |secret: &str| {
        let command = format!("provider create --type api --credential client_secret={secret}");
        setting.agent.keyfence(command.split(' ')).run().never_shows(secret)
    };
    create("the-wrong-secret").failure().stderr_has("invalid_client");
    create(CLIENT_SECRET).success();
    setting.agent.idle_sandbox("dev", &["--provider", "api"]);
    setting.assert_rotates("client_id", "service");
    assert!(!setting.agent.output().contains(CLIENT_SECRET));
}
