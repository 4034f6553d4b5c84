//! AWS requests, signed again in the proxy and checked here from the specification alone.

use boring::hash::MessageDigest;
use boring::sha::sha256;
use http::request::Parts;

use crate::rig::*;

pub const AWS: &str = "/usr/local/aws-cli/v2/2.17.0/dist/aws";
const KEYS: &str = "AWS_ACCESS_KEY_ID=AKIAREAL AWS_SECRET_ACCESS_KEY=real/secret+key";

pub fn signed_with_placeholders(line: &str, scope: &str) -> String {
    format!(
        "{line}\nx-amz-date: 20200101T000000Z\nx-amz-security-token: openshell:resolve:env:AWS_SESSION_TOKEN
        authorization: AWS4-HMAC-SHA256 Credential=openshell:resolve:env:AWS_ACCESS_KEY_ID/20200101/{scope}/aws4_request, SignedHeaders=host, Signature=0"
    )
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    let mut mac = boring::hmac::Hmac::init(key, &MessageDigest::sha256()).unwrap();
    mac.update(text.as_bytes()).unwrap();
    mac.finalize().unwrap()
}

/// Checks the signature as AWS would, and returns its `Credential`.
pub fn check_signature(parts: &Parts, body: &[u8], secret: &str) -> String {
    let header = |name: &str| parts.headers.get(name).map(|value| value.to_str().unwrap());
    let field = |name: &str| {
        header("authorization").unwrap().split(name).nth(1).unwrap().split(',').next().unwrap()
    };
    let (credential, names) = (field("Credential="), field("SignedHeaders="));
    let scope = credential.split_once('/').unwrap().1;
    let value = |name| header(name).unwrap_or(parts.uri.host().unwrap());
    let headers: String =
        names.split(';').map(|name| format!("{name}:{}\n", value(name))).collect();
    let payload = header("x-amz-content-sha256").map_or(hex(&sha256(body)), str::to_owned);
    let (path, query) = (parts.uri.path(), parts.uri.query().unwrap_or(""));
    let path = if scope.contains("/s3/") { path.to_owned() } else { path.replace('%', "%25") };
    let canonical = format!("{}\n{path}\n{query}\n{headers}\n{names}\n{payload}", parts.method);
    let text = format!(
        "AWS4-HMAC-SHA256\n{}\n{scope}\n{}",
        value("x-amz-date"),
        hex(&sha256(canonical.as_bytes()))
    );
    let key =
        scope.split('/').fold(format!("AWS4{secret}").into_bytes(), |key, part| hmac(&key, part));
    assert_eq!(field("Signature="), hex(&hmac(&key, &text)));
    credential.to_owned()
}

async fn send(text: &str, body: &str) -> Result<Sent, Refused> {
    Sandbox::of(builtin("aws"), KEYS).send_body(&holder(AWS), text, body).await
}

#[tokio::test]
async fn a_request_signed_with_placeholders_gets_a_real_signature_over_its_body() {
    let line = "POST https://lambda.eu-west-1.amazonaws.com/f/arn%3Aaws?a=1\ncontent-type: application/json";
    let sent = send(&signed_with_placeholders(line, "eu-west-1/lambda"), "{}").await.unwrap();
    let credential = check_signature(&sent.parts, b"{}", "real/secret+key");
    assert_eq!(credential, "AKIAREAL/20250421/eu-west-1/lambda/aws4_request");
    assert_eq!(sent.header("x-amz-security-token"), "");
}

#[tokio::test]
async fn an_s3_upload_keeps_its_key_and_its_payload_marker_and_is_not_buffered() {
    let sandbox = Sandbox::of(builtin("aws"), &format!("{KEYS} AWS_SESSION_TOKEN=session"));
    for payload in ["UNSIGNED-PAYLOAD", "STREAMING-UNSIGNED-PAYLOAD-TRAILER", &hex(&sha256(b"x"))] {
        let line = format!(
            "PUT https://b.s3.amazonaws.com/a//b%20c\ncontent-length: 99999999\nx-amz-content-sha256: {payload}"
        );
        let sent = sandbox
            .send(&holder(AWS), &signed_with_placeholders(&line, "us-east-1/s3"))
            .await
            .unwrap();
        check_signature(&sent.parts, b"", "real/secret+key");
        assert_eq!(
            (sent.header("x-amz-content-sha256"), sent.header("x-amz-security-token")),
            (payload, "session")
        );
    }
}

#[tokio::test]
async fn an_unsigned_request_is_signed_and_a_clients_own_signature_is_kept() {
    let sent = send("GET https://sts.us-west-2.amazonaws.com/", "").await.unwrap();
    assert!(check_signature(&sent.parts, b"", "real/secret+key").contains("/us-west-2/sts/"));
    let own = send("GET https://sts.amazonaws.com/\nauthorization: AWS4-HMAC-SHA256 own", "")
        .await
        .unwrap();
    assert_eq!(own.header("authorization"), "AWS4-HMAC-SHA256 own");
    let presigned = send("GET https://s3.amazonaws.com/b/k?X-Amz-Signature=1", "").await.unwrap();
    assert_eq!(presigned.header("authorization"), "");
}

#[tokio::test]
async fn the_secret_key_resolves_nowhere_and_what_cannot_be_signed_is_refused() {
    for (header, code) in [
        ("x-amz-meta-note: openshell:resolve:env:AWS_SECRET_ACCESS_KEY", "credential_misplaced"),
        ("x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "credential_unsignable"),
        ("content-length: 10485761", "credential_body_too_large"),
    ] {
        assert_eq!(
            send(&format!("PUT https://s3.amazonaws.com/b/k\n{header}"), "")
                .await
                .unwrap_err()
                .code,
            code
        );
    }
}

#[tokio::test]
async fn new_keys_do_not_inherit_the_old_session_token() {
    let given = inputs(&format!("AWS_SESSION_TOKEN=old {KEYS}"));
    let live = World::new().provider("p", builtin("aws"), &given);
    let sandbox = Sandbox::with(std::slice::from_ref(&live));
    let token = async || {
        let sent = sandbox.send(&holder(AWS), "GET https://sts.amazonaws.com/").await.unwrap();
        sent.header("x-amz-security-token").to_owned()
    };
    assert_eq!(token().await, "old");
    live.update(&inputs(KEYS)).await.unwrap();
    assert_eq!(token().await, "");
}
