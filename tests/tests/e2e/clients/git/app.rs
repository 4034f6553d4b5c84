//! A GitHub App in place of a token.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use boring::{hash::MessageDigest, pkey::PKey, rsa::Rsa, sign::Verifier};
use keyfence_tests::{Agent, Mock, mock::reply, requires_clients};
use serde_json::{Value, json};

use super::make_project;
use crate::daily::start_offline;
use crate::support::{Developer, SECRET, Scene};

/// Whether `token` is what GitHub asks of an App: RS256, its client id, and ten minutes at most.
fn is_from_the_app(token: &str, key: &PKey<boring::pkey::Private>) -> Option<bool> {
    let (signed, signature) = token.rsplit_once('.')?;
    let (header, claims) = signed.split_once('.')?;
    let decode = |part| BASE64_URL_SAFE_NO_PAD.decode(part).ok();
    let [header, claims] =
        [header, claims].map(|part| serde_json::from_slice::<Value>(&decode(part)?).ok());
    let (claims, now) = (claims?, std::time::UNIX_EPOCH.elapsed().ok()?.as_secs());
    let mut verifier = Verifier::new(MessageDigest::sha256(), key).ok()?;
    Some(
        verifier.verify_oneshot(&decode(signature)?, signed.as_bytes()).ok()?
            && header?["alg"] == "RS256"
            && claims["iss"] == "Iv1.app"
            && claims["iat"].as_u64()? <= now
            && (now..=now + 600).contains(&claims["exp"].as_u64()?),
    )
}

#[test]
fn an_app_mints_tokens_for_the_projects_repository_alone() {
    requires_clients!(root, "git", "gh");
    let rsa = Rsa::generate(2048).unwrap();
    let (pem, key) = (rsa.private_key_to_pem().unwrap(), PKey::from_rsa(rsa).unwrap());
    let api = Mock::tls(["api.github.com"]).respond(move |request| {
        let token = request
            .header("authorization")
            .and_then(|value| value.split(' ').nth(1))
            .unwrap_or_default();
        match (request.method.as_str(), request.path()) {
            ("POST", "/app/installations/42/access_tokens")
                if is_from_the_app(token, &key) == Some(true) =>
            {
                reply::json(201, &json!({ "token": SECRET, "expires_at": "2099-01-01T00:00:00Z" }))
            }
            ("GET", "/repos/acme/app") if token == SECRET => {
                reply::json(200, &json!({ "name": "app" }))
            }
            _ => reply::json(403, &json!({ "message": "Resource not accessible by integration" })),
        }
    });
    let agent = start_offline(Agent::for_developer().upstream(&api));
    let create = format!(
        "provider create --type github --config client_id=Iv1.app --config installation_id=42 \
         --credential-file private_key={}",
        agent.file("app.pem", pem)
    );
    agent.keyfence(create.split(' ')).run().failure().stderr_has("repositories");
    agent.keyfence(create.split(' ')).args(["--config", "repositories=,"]).run().failure();
    assert!(api.requests().is_empty());

    make_project(&agent, "git@github.com:acme/app.git");
    agent.ok(&create).stderr_has("for acme/app alone");
    assert_eq!(api.last_request().text(), r#"{"repositories":["app"]}"#);
    let gh = agent.run(&["--provider", "github"], "env; gh api repos/acme/app").run();
    gh.success().stdout_has(r#""name""#).never_shows(SECRET);

    agent.ok(&format!(r#"{create} --name narrow --config repository_ids=[7,8] --config permissions={{"contents":"read"}}"#));
    assert_eq!(
        api.last_request().text(),
        r#"{"repository_ids":[7,8],"permissions":{"contents":"read"}}"#
    );
}
