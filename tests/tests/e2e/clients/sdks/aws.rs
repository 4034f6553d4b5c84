//! boto3 with placeholders, and botocore's signer as the judge of what arrives.

use keyfence_tests::mock::reply;
use keyfence_tests::{Agent, Command, Mock, Recorded, requires_clients};
use serde_json::{Value, json};

use super::tool;
use crate::support::{PYTHON, SECRET};

const ROLE_SECRET: &str = "role/secret+0123456789";

fn describe(request: &Recorded) -> Value {
    let host = request.authority().unwrap();
    let names = request.headers.keys().map(|name| name.as_str());
    let mut headers = Value::from_iter(names.map(|name| (name, request.header(name))));
    headers["host"] = host.into();
    let url = format!("https://{host}{}", request.uri.path_and_query().unwrap());
    json!({ "method": request.method.as_str(), "url": url, "headers": headers, "body": request.text() })
}

/// A line for each request, with the service, key and session token, once botocore agrees with its
/// signature. `secrets` has the secret of each key.
#[track_caller]
pub fn signers(requests: &[Recorded], secrets: &Value) -> String {
    let input = json!([secrets, Value::from_iter(requests.iter().map(describe))]);
    let check = Command::new(tool("python/bin/python")).args(["-c", include_str!("aws_check.py")]);
    check.stdin(input.to_string()).run().success().stdout
}

#[test]
fn boto3_is_signed_for_with_the_keys_of_an_assumed_role() {
    let python = tool("python/bin/python");
    requires_clients!(root, python);
    let hosts = [
        "sts",
        "notes.s3.eu-west-1",
        "dynamodb.eu-west-1",
        "lambda.eu-west-1",
        "s3tables.eu-west-1",
    ];
    let hosts = hosts.map(|host| format!("{host}.amazonaws.com"));
    let aws = Mock::tls(hosts.iter().map(String::as_str)).respond(|request| {
        let body = match request.authority().unwrap().split('.').next().unwrap() {
            "sts" => format!(
                "<AssumeRoleResponse><AssumeRoleResult><Credentials>\
                 <AccessKeyId>ASIAROLE</AccessKeyId><SecretAccessKey>{ROLE_SECRET}</SecretAccessKey>\
                 <SessionToken>role-session</SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration>\
                 </Credentials></AssumeRoleResult></AssumeRoleResponse>"
            ),
            "notes" if request.method == "GET" => "<ListBucketResult/>".into(),
            "notes" => String::new(),
            _ => "{}".into(),
        };
        reply::text(200, body)
    });
    let agent = Agent::for_developer().upstream(&aws).start();
    let create = "provider create --type aws --from-existing --config role_arn=arn:aws:iam::123456789012:role/agent";
    let create = agent
        .keyfence(create.split(' '))
        .args(["--binary", PYTHON])
        .env("AWS_ACCESS_KEY_ID", "AKIAUSER");
    create.env("AWS_SECRET_ACCESS_KEY", SECRET).run().success().never_shows(SECRET);

    let options = ["--provider", "aws", "--read", &tool("python")];
    agent.sandbox(options, [&python, "-c", include_str!("aws_client.py")]).run().success();

    let requests = aws.requests();
    assert!(!requests.iter().any(|request| request.mentions("openshell")));
    let secrets = json!({ "AKIAUSER": SECRET, "ASIAROLE": ROLE_SECRET });
    let by_role = ["s3", "s3", "dynamodb", "lambda", "s3tables"];
    let by_role = by_role.map(|service| format!("{service} ASIAROLE role-session\n"));
    assert_eq!(signers(&requests, &secrets), format!("sts AKIAUSER -\n{}", by_role.concat()));
}
