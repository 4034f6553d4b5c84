//! Tokens for machines: a workload's token file, and a service account's key.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use boring::hash::MessageDigest;
use boring::pkey::PKey;
use boring::rsa::Rsa;
use boring::sign::Verifier;
use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, Mock, requires};
use serde_json::{Value, json};

use super::issuer::{API, HOST_ONLY, assert_no_leak, register, rotate};
use crate::support::{CURL, Scene};

fn scene() -> (Agent, Mock) {
    let token =
        json!({ "access_token": "access-token-1", "token_type": "Bearer", "expires_in": 3600 });
    let mock = Mock::tls(["api.test", "id.test"]).respond(move |_| reply::json(200, &token));
    (Agent::builder().upstream(&mock).start(), mock)
}

#[track_caller]
fn field(mock: &Mock, name: &str) -> String {
    let form = mock.last_request().text();
    let value = form.split('&').find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("no {name} in {form}")).replace("%3A", ":")
}

#[track_caller]
fn assert_injected(agent: &Agent, mock: &Mock) {
    agent.idle_sandbox("dev", &["--provider", "api"]);
    agent.curl("dev", &[API]).ok();
    assert_eq!(mock.last_request().header("authorization"), Some("Bearer access-token-1"));
}

#[test]
fn a_workloads_token_file_is_read_again_for_each_exchange() {
    requires!(root, CURL);
    let (agent, mock) = scene();
    let file = agent.file("workload/token", format!("{HOST_ONLY}-1\n"));
    let urls = "strategy: oidc, token_url: 'https://id.test/token'";
    register(&agent, &format!("{{{urls}, subject_token_file: {file}}}"));
    agent.ok("provider create --type api");
    assert_eq!(field(&mock, "grant_type"), "urn:ietf:params:oauth:grant-type:token-exchange");
    agent.file("workload/token", format!("{HOST_ONLY}-2\n"));
    rotate(&agent).run().success();
    assert_eq!(field(&mock, "subject_token"), format!("{HOST_ONLY}-2"));

    assert_injected(&agent, &mock);
    assert_no_leak(&agent);
    let reader = agent.sandbox(["--provider", "api", "--read", &file], ["true"]);
    reader.run().failure().stderr_has(&file);
}

#[test]
fn a_service_accounts_key_signs_an_assertion_and_stays_on_the_host() {
    requires!(root, CURL);
    let (agent, mock) = scene();
    let key = PKey::from_rsa(Rsa::generate(2048).unwrap()).unwrap();
    let pem = String::from_utf8(key.private_key_to_pem_pkcs8().unwrap()).unwrap();
    let account =
        json!({ "type": "service_account", "client_email": "robot@acme.test", "private_key": pem });
    let strategy = "strategy: google_service_account_jwt";
    register(
        &agent,
        &format!("{{{strategy}, token_url: 'https://id.test/token', scopes: [read]}}"),
    );
    let create = agent.keyfence(["provider", "create", "--type", "api", "--from-existing"]);
    let file = agent.file("account.json", format!("{account:#}"));
    let part = pem.lines().nth(5).unwrap();
    create.env("GOOGLE_APPLICATION_CREDENTIALS", file).run().success().never_shows(part);

    let assertion = field(&mock, "assertion");
    let (signed, signature) = assertion.rsplit_once('.').unwrap();
    let decode = |text| BASE64_URL_SAFE_NO_PAD.decode(text).unwrap();
    let mut verifier = Verifier::new(MessageDigest::sha256(), &key).unwrap();
    assert!(verifier.verify_oneshot(&decode(signature), signed.as_bytes()).unwrap());
    let claims: Value = serde_json::from_slice(&decode(signed.split_once('.').unwrap().1)).unwrap();
    assert_eq!([&claims["iss"], &claims["aud"]], ["robot@acme.test", "https://id.test/token"]);

    assert_injected(&agent, &mock);
    for command in ["provider get api --output json", "logs --output json dev"] {
        agent.ok(command).never_shows(part);
    }
    assert!(!agent.output().contains(part));
}
