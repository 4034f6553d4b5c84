//! What each strategy sends to its issuer.

use std::collections::HashMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use boring::{hash::MessageDigest, pkey::PKey, rsa::Rsa, sign::Verifier};
use keyfence_provider::*;
use serde_json::{Value, json};

use crate::issuer::fields;
use crate::rig::*;
use crate::signing::{AWS, check_signature, signed_with_placeholders};

pub fn refreshed_by(refresh: &str) -> Profile {
    profile(&format!(
        "credentials: [{{name: token, env_vars: [TOKEN], required: true, auth: {{style: bearer}}, refresh: {{{refresh}}}}}]
endpoints: [{{host: api.example.com, port: 443, access: read-only}}]
binaries: [{CURL}]"
    ))
}

fn issuer(metadata: Value) -> Arc<World> {
    World::serving(move |request| match request.uri().path() {
        "/realm/.well-known/openid-configuration" => reply(200, &metadata),
        _ => reply(
            200,
            json!({"access_token": "issued", "expires_in": "3599", "token_type": "Bearer"}),
        ),
    })
}

fn form(text: &str) -> HashMap<String, String> {
    form_urlencoded::parse(text.as_bytes()).into_owned().collect()
}

/// Creates the provider, and checks that the issued token goes into a request.
async fn first_exchange(world: &Arc<World>, refresh: &str, inputs: &Inputs) -> Arc<LiveProvider> {
    let live = create("p", &refreshed_by(refresh), inputs, true, world.host()).await.unwrap().live;
    let sent =
        Sandbox::with(std::slice::from_ref(&live)).curl("GET https://api.example.com/").await;
    assert_eq!(sent.unwrap().header("authorization"), "Bearer issued");
    live
}

#[tokio::test]
async fn anthropics_endpoint_gets_json_even_if_the_profile_does_not_say() {
    let world = issuer(Value::Null);
    let refresh = "strategy: oauth2, token_url: 'https://platform.claude.com/v1/oauth/token', client_id: c, \
                   grant_type: refresh_token, scopes: ['user:inference'], source: ~/.claude/.credentials.json";
    first_exchange(&world, refresh, &inputs("refresh_token=r")).await;
    assert_eq!(
        world.last_sent().body(),
        r#"{"grant_type":"refresh_token","refresh_token":"r","client_id":"c"}"#
    );
}

#[tokio::test(start_paused = true)]
async fn googles_endpoint_gets_a_form_and_its_refresh_token_is_kept_when_none_comes_back() {
    let world = issuer(Value::Null);
    let file = json!({"google": {"client_id": "real", "refresh_token": "r", "token": "old", "expiry": "2025-01-01T00:00:00Z"}});
    world.write("/login.json", file);
    let mut inputs = inputs("GOOGLE_CLIENT_SECRET=s");
    inputs.login_files.insert("token".into(), "/login.json".into());
    let refresh = "strategy: oauth2, token_url: 'https://oauth2.googleapis.com/token', client_id: '<client-id>', \
                   client_secret_env: GOOGLE_CLIENT_SECRET, source: /login.json, source_path: google";
    Refresher::start(&first_exchange(&world, refresh, &inputs).await).rotate().await.unwrap();
    assert_eq!(
        world.last_sent().body(),
        "grant_type=refresh_token&refresh_token=r&client_id=real&client_secret=s"
    );
    assert!(
        world.file("/login.json").contains(r#""token":"issued","expiry":"2025-04-21T11:15:01Z""#)
    );
}

#[tokio::test]
async fn client_credentials_go_in_the_body_and_a_tenant_goes_in_microsofts_url() {
    let world = issuer(Value::Null);
    let refresh = "strategy: oauth2_client_credentials, scopes: [a, b], \
                   token_url: 'https://login.microsoftonline.com/common/oauth2/v2.0/token'";
    first_exchange(&world, refresh, &inputs("--client_id=c --tenant_id=acme client_secret=s"))
        .await;
    assert_eq!(world.last_sent().uri(), "https://login.microsoftonline.com/acme/oauth2/v2.0/token");
    assert_eq!(
        world.last_sent().body(),
        "grant_type=client_credentials&scope=a+b&client_id=c&client_secret=s"
    );
}

#[tokio::test(start_paused = true)]
async fn a_workloads_token_is_read_anew_and_exchanged_at_the_discovered_endpoint() {
    let world = issuer(
        json!({"issuer": "https://id.example.com/realm", "token_endpoint": "https://id.example.com/t"}),
    );
    world.write("/run/token", "jwt-1\n");
    let refresh = "strategy: oidc, issuer: 'https://id.example.com/realm/', subject_token_file: /run/token, audience: api, client_id: c";
    let live = first_exchange(&world, refresh, &inputs("client_secret=a:b")).await;
    assert_eq!(live.source_files(), [std::path::Path::new("/run/token")]);
    world.write("/run/token", "jwt-2");
    Refresher::start(&live).rotate().await.unwrap();

    let sent = world.last_sent();
    assert_eq!(sent.uri(), "https://id.example.com/t");
    assert_eq!(sent.headers()["authorization"], basic("c:a%3Ab"));
    let wanted = "grant_type=urn:ietf:params:oauth:grant-type:token-exchange&subject_token=jwt-2&audience=api\
                  &subject_token_type=urn:ietf:params:oauth:token-type:jwt\
                  &requested_token_type=urn:ietf:params:oauth:token-type:access_token";
    assert_eq!(fields(&sent), form(wanted));
}

#[tokio::test]
async fn a_discovery_document_for_another_issuer_or_in_the_clear_gets_no_secret() {
    for (named, endpoint, wanted) in [
        ("https://other.example.com", "https://other.example.com/t", "another issuer"),
        ("https://id.example.com/realm", "http://id.example.com/t", "must start with https://"),
    ] {
        let world = issuer(json!({"issuer": named, "token_endpoint": endpoint}));
        let profile = refreshed_by("strategy: oidc, issuer: 'https://id.example.com/realm'");
        let error = create("p", &profile, &inputs("refresh_token=r"), true, world.host())
            .await
            .unwrap_err();
        assert!(error.to_string().contains(wanted), "{error}");
        assert_eq!(world.sent.lock().len(), 1);
    }
}

#[tokio::test]
async fn a_service_account_signs_an_assertion_that_its_public_key_verifies() {
    let (world, key) = (issuer(Value::Null), PKey::from_rsa(Rsa::generate(2048).unwrap()).unwrap());
    let pem = String::from_utf8(key.private_key_to_pem_pkcs8().unwrap()).unwrap();
    let file = json!({"client_email": "bot@x.iam.gserviceaccount.com", "private_key": pem, "private_key_id": "k1"});
    let mut given = inputs("--subject=ada@example.com");
    given.credentials.push(("service_account_key".into(), file.to_string().into()));
    let refresh = "strategy: google_service_account_jwt, scopes: [a, b]";
    first_exchange(&world, refresh, &given).await;

    let sent = fields(&world.last_sent());
    assert_eq!(sent["grant_type"], "urn:ietf:params:oauth:grant-type:jwt-bearer");
    let parts: Vec<_> =
        sent["assertion"].split('.').map(|part| URL_SAFE_NO_PAD.decode(part).unwrap()).collect();
    let signed = sent["assertion"].rsplit_once('.').unwrap().0;
    assert!(
        Verifier::new(MessageDigest::sha256(), &key)
            .unwrap()
            .verify_oneshot(&parts[2], signed.as_bytes())
            .unwrap()
    );
    assert_eq!(parts[0], br#"{"alg":"RS256","typ":"JWT","kid":"k1"}"#);
    let claims: Value = serde_json::from_slice(&parts[1]).unwrap();
    let issued = claims["iat"].as_i64().unwrap();
    let wanted = json!({
        "iss": "bot@x.iam.gserviceaccount.com", "sub": "ada@example.com", "scope": "a b",
        "aud": "https://oauth2.googleapis.com/token", "iat": issued, "exp": issued + 3600,
    });
    assert_eq!(claims, wanted);
    assert!(Provider::new("p", &refreshed_by(refresh), &inputs("private_key=nonsense")).is_err());
}

#[tokio::test(start_paused = true)]
async fn the_given_aws_keys_only_assume_the_role_whose_keys_then_sign() {
    let world = World::serving(|_| {
        reply(
            200,
            r#"<AssumeRoleResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><AssumeRoleResult><Credentials>
            <AccessKeyId>ASIAROLE</AccessKeyId><SecretAccessKey>role-secret</SecretAccessKey>
            <SessionToken>role-token</SessionToken><Expiration>2025-04-21T11:15:02Z</Expiration>
            </Credentials></AssumeRoleResult></AssumeRoleResponse>"#,
        )
    });
    let words = "AWS_ACCESS_KEY_ID=AKIALONG AWS_SECRET_ACCESS_KEY=long-secret --role_arn=arn:r --aws_region=eu-west-1 --external_id=x";
    let live = create("p", builtin("aws"), &inputs(words), true, world.host()).await.unwrap().live;
    let (parts, body) = world.last_sent().into_parts();
    assert_eq!(parts.uri, "https://sts.eu-west-1.amazonaws.com/");
    assert_eq!(
        check_signature(&parts, &body, "long-secret"),
        "AKIALONG/20250421/eu-west-1/sts/aws4_request"
    );
    assert_eq!(
        body,
        "Action=AssumeRole&Version=2011-06-15&RoleArn=arn%3Ar&RoleSessionName=keyfence&DurationSeconds=3600&ExternalId=x"
    );
    assert_eq!(live.refresh_status().len(), 1);

    let (sandbox, text) = (
        Sandbox::with(&[live]),
        signed_with_placeholders("GET https://s3.amazonaws.com/", "us-east-1/s3"),
    );
    assert!(sandbox.credentials.environment().contains_key("AWS_SESSION_TOKEN"));
    let sent = sandbox.send(&holder(AWS), &text).await.unwrap();
    assert!(check_signature(&sent.parts, b"", "role-secret").starts_with("ASIAROLE/"));
    assert_eq!(sent.header("x-amz-security-token"), "role-token");
    pass(3600).await;
    assert_eq!(sandbox.send(&holder(AWS), &text).await.unwrap_err().code, "credential_expired");
}

#[test]
fn refresh_material_that_is_declared_as_a_credential_gets_no_placeholder() {
    let profile = profile(
        "credentials:
  - {name: refresh_token, env_vars: [REFRESH], required: true}
  - {name: token, env_vars: [TOKEN], refresh: {strategy: oauth2, token_url: 'https://id.example.com/t'}}",
    );
    let live = World::new().provider("p", &profile, &inputs("REFRESH=r"));
    assert_eq!(live.environment(), [("TOKEN".into(), placeholder("TOKEN"))]);
    assert_eq!(live.provider().missing(), []);
}

#[tokio::test]
async fn microsofts_document_for_all_tenants_is_taken_for_that_issuer_alone() {
    let refresh = "strategy: oidc, issuer: 'https://login.microsoftonline.com/common/v2.0'";
    let serving = |issuer: &'static str| {
        let token_endpoint = "https://login.microsoftonline.com/common/oauth2/v2.0/token";
        let both =
            json!({"issuer": issuer, "token_endpoint": token_endpoint, "access_token": "issued"});
        World::serving(move |_| reply(200, &both))
    };
    let given = inputs("refresh_token=r");
    first_exchange(&serving("https://login.microsoftonline.com/{tenantid}/v2.0"), refresh, &given)
        .await;
    let other = serving("https://other.example.com/{tenantid}/v2.0").host();
    let error = create("p", &refreshed_by(refresh), &given, true, other).await.unwrap_err();
    assert!(error.to_string().contains("another issuer"), "{error}");
}
