//! The browser and device logins.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keyfence_provider::*;
use serde_json::{Value, json};

use crate::issuer::fields;
use crate::rig::*;

fn google() -> Provider {
    Provider::new(
        "p",
        builtin("google"),
        &inputs("--client_id=c --scopes=a,b GOOGLE_CLIENT_SECRET=s"),
    )
    .unwrap()
}

fn tokens() -> Value {
    json!({"access_token": "a", "refresh_token": "r", "expires_in": 3600})
}

fn query(login: &BrowserLogin) -> HashMap<String, String> {
    url::Url::parse(login.url()).unwrap().query_pairs().into_owned().collect()
}

/// Starts a device login against a server that then answers polls with `answers`.
async fn device(answers: Vec<Value>) -> (std::sync::Arc<World>, DeviceLogin) {
    let mut answers = answers.into_iter();
    let world = World::serving(move |request| match request.uri().path() {
        "/device/code" => reply(
            200,
            json!({"device_code": "d", "user_code": "ABCD", "verification_url": "https://g.co/d", "expires_in": 60}),
        ),
        _ => match answers.next().unwrap_or(json!({"error": "authorization_pending"})) {
            answer if answer["error"].is_null() => reply(200, answer),
            answer => reply(428, answer),
        },
    });
    let login = DeviceLogin::start(&google(), &*world).await.unwrap();
    (world, login)
}

#[tokio::test]
async fn a_browser_login_proves_its_challenge_and_yields_an_input_for_create() {
    let world = World::serving(|_| reply(200, tokens()));
    let login = BrowserLogin::start(&google(), 4711, &*world).await.unwrap();
    let asked = query(&login);
    let shown = ["client_id", "redirect_uri", "scope", "code_challenge_method", "access_type"]
        .map(|key| &*asked[key]);
    assert_eq!(shown, ["c", "http://127.0.0.1:4711/callback", "a b", "S256", "offline"]);

    let pair = login
        .finish(&format!("/callback?code=4%2Fx&state={}", asked["state"]), &*world)
        .await
        .unwrap();
    let sent = fields(&world.last_sent());
    assert_eq!((&*sent["code"], &sent["redirect_uri"]), ("4/x", &asked["redirect_uri"]));
    assert_eq!(
        URL_SAFE_NO_PAD.encode(boring::sha::sha256(sent["code_verifier"].as_bytes())),
        asked["code_challenge"]
    );

    let mut inputs = inputs("--client_id=c");
    inputs.credentials.push(pair);
    create("p", builtin("google"), &inputs, true, world.host()).await.unwrap();
    assert_eq!(fields(&world.last_sent())["refresh_token"], "r");
}

#[tokio::test]
async fn a_redirect_with_another_state_or_an_error_exchanges_nothing() {
    let world = World::new();
    let login = BrowserLogin::start(&google(), 1, &*world).await.unwrap();
    for target in ["/callback?code=x&state=guess", "/callback?code=x", "/favicon.ico"] {
        assert!(matches!(login.finish(target, &*world).await, Err(LoginError::ForeignRedirect)));
    }
    let denied = login
        .finish(&format!("/callback?error=access_denied&state={}", query(&login)["state"]), &*world)
        .await;
    assert!(matches!(denied, Err(LoginError::Refused("access_denied"))));
    assert!(world.sent.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_device_login_polls_at_the_servers_pace() {
    let (world, login) = device(vec![
        json!({"error": "authorization_pending"}),
        json!({"error": "slow_down"}),
        tokens(),
    ])
    .await;
    assert_eq!(login.prompt().to_string(), "  Open https://g.co/d and enter the code ABCD");
    assert_eq!(
        login.wait(&*world).await.unwrap(),
        ("access_token.refresh_token".into(), "r".into())
    );
    assert_eq!(world.now().as_second() - START, 5 + 5 + 10);
    assert_eq!(
        fields(&world.last_sent())["grant_type"],
        "urn:ietf:params:oauth:grant-type:device_code"
    );
}

#[tokio::test(start_paused = true)]
async fn a_device_login_ends_when_refused_expired_or_of_no_use() {
    for (answers, wanted) in [
        (vec![json!({"error": "access_denied"})], "refused"),
        (vec![], "expired"),
        (vec![json!({"access_token": "a"})], "no refresh token"),
    ] {
        let (world, login) = device(answers).await;
        assert!(login.wait(&*world).await.unwrap_err().to_string().contains(wanted));
    }
}

#[tokio::test]
async fn a_login_that_the_profile_cannot_do_says_what_is_missing() {
    let world = World::new();
    for (id, wanted) in [
        ("github", "no OAuth login"),
        ("google", "client_id"),
        ("claude-sso", "device_authorization_url"),
    ] {
        let provider = Provider::new("p", builtin(id), &inputs("")).unwrap();
        assert!(
            DeviceLogin::start(&provider, &*world).await.unwrap_err().to_string().contains(wanted)
        );
    }
}

#[tokio::test]
async fn a_chatgpt_login_is_made_as_codex_makes_it_and_yields_the_account_too() {
    let claims = json!({"https://api.openai.com/auth": {"chatgpt_account_id": "account-1"}});
    let access = format!("e30.{}.signature", URL_SAFE_NO_PAD.encode(claims.to_string()));
    let world =
        World::serving(move |_| reply(200, json!({"access_token": access, "refresh_token": "r"})));
    let profile = builtin("codex-sso");
    let provider = Provider::new("p", profile, &Inputs::default()).unwrap();
    let login = BrowserLogin::start(&provider, BrowserLogin::port(profile), &*world).await.unwrap();
    let asked = query(&login);
    assert_eq!(asked["redirect_uri"], "http://localhost:1455/auth/callback");

    let back = format!("/auth/callback?code=c&state={}", asked["state"]);
    let mut inputs = Inputs::default();
    inputs.credentials.push(login.finish(&back, &*world).await.unwrap());
    let created = create("p", profile, &inputs, true, world.host()).await.unwrap();
    let held = Vec::from_iter(created.report.provider.credentials.iter().map(|held| &held.name));
    assert_eq!(held, ["oauth_token", "account_id"]);
}
