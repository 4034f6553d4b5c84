//! What `--from-existing` finds.

use std::io;
use std::path::Path;

use keyfence_provider::*;

use crate::rig::*;

const HOSTS: &str = "/home/ada/.config/gh/hosts.yml";

fn search(
    id: &str,
    config: &str,
    env: &[(&str, &str)],
    files: &[(&str, &str)],
) -> Result<Discovery, ProviderError> {
    let find = |pairs: &[(&str, &str)], key: &str| {
        pairs.iter().find(|(k, _)| *k == key).map(|(_, v)| v.to_string())
    };
    let read = |path: &Path| {
        find(files, path.to_str().unwrap()).map(Vec::from).ok_or(io::ErrorKind::NotFound.into())
    };
    discover(builtin(id), &inputs(config).config, Path::new(HOME), &|name| find(env, name), &read)
}

#[test]
fn the_first_variable_that_is_set_wins_and_an_explicit_value_wins_over_that() {
    let found =
        search("github", "", &[("GITHUB_TOKEN", ""), ("GH_TOKEN", "ghp_found_0001")], &[]).unwrap();
    assert_eq!((&*found.found[0].origin, &found.ask_gh), ("$GH_TOKEN", &None));
    let mut inputs = inputs("GITHUB_TOKEN=ghp_given_0002");
    found.add_to(&mut inputs);
    let summary = Provider::new("p", builtin("github"), &inputs).unwrap().summary();
    assert_eq!(summary.credentials[0].masked.as_deref(), Some("............0002"));
}

#[test]
fn ghs_saved_login_is_read_for_the_providers_host() {
    let hosts = "github.com:\n  users: {ada: {}}\n  oauth_token: gho_public\n  user: ada\nghe.example.com:\n  user: ada\n";
    assert_eq!(
        search("github", "", &[], &[(HOSTS, hosts)]).unwrap().found[0].value.expose(),
        "gho_public"
    );
    let in_keyring = search("github", "--host=ghe.example.com", &[], &[(HOSTS, hosts)]).unwrap();
    assert_eq!(in_keyring.ask_gh, Some(("api_token".into(), "ghe.example.com".into())));
    assert_eq!(in_keyring.searched, ["$GH_ENTERPRISE_TOKEN", "$GITHUB_ENTERPRISE_TOKEN", HOSTS]);
}

#[test]
fn a_login_file_is_named_for_the_agent_to_import() {
    let path = "/home/ada/.config/gcloud/application_default_credentials.json";
    let found = search(
        "google",
        "",
        &[("GOOGLE_CLIENT_SECRET", "s")],
        &[(path, r#"{"refresh_token":"r"}"#)],
    )
    .unwrap();
    let mut inputs = Inputs::default();
    found.add_to(&mut inputs);
    assert_eq!(inputs.login_files["access_token"], Path::new(path));
    assert_eq!(inputs.credentials, [("access_token.client_secret".into(), "s".into())]);
    assert_eq!(Provider::new("p", builtin("google"), &inputs).unwrap().missing(), []);
}

#[test]
fn a_malformed_file_is_an_error_that_quotes_none_of_it() {
    let error = search("github", "", &[], &[(HOSTS, "github.com: gho_s3cr3t")]).unwrap_err();
    assert_eq!(error.to_string(), format!("the login file {HOSTS} is malformed at line 1"));
}

#[test]
fn a_variable_that_moves_an_agents_folder_moves_its_login() {
    for (id, variable, path, text) in [
        (
            "claude-sso",
            "CLAUDE_CONFIG_DIR",
            "/else/.credentials.json",
            r#"{"claudeAiOauth":{"refreshToken":"r"}}"#,
        ),
        ("codex-sso", "CODEX_HOME", "/else/auth.json", r#"{"tokens":{"refresh_token":"r"}}"#),
    ] {
        let found = search(id, "", &[(variable, "/else")], &[(path, text)]).unwrap();
        assert_eq!(found.logins[0].path, Path::new(path));
        assert_eq!(search(id, "", &[], &[(path, text)]).unwrap().logins, []);
    }
}

#[test]
fn codexs_saved_key_is_taken_only_if_codex_uses_it_and_only_for_openai() {
    let keys = |config, text| {
        let found = search("codex", config, &[("CODEX_HOME", "/c")], &[("/c/auth.json", text)]);
        found.map(|found| found.found.len()).map_err(|error| error.to_string())
    };
    let saved = r#"{"auth_mode":"apikey","OPENAI_API_KEY":"sk-1"}"#;
    assert_eq!(keys("", saved), Ok(1));
    assert_eq!(keys("", r#"{"OPENAI_API_KEY":"sk-1"}"#), Ok(1));
    assert_eq!(keys("", r#"{"auth_mode":"chatgpt","OPENAI_API_KEY":"sk-1"}"#), Ok(0));
    assert_eq!(keys("--host=gpu.example.com", saved), Ok(0));
    assert_eq!(
        keys("", r#""sk-1""#).unwrap_err(),
        "the login file /c/auth.json is malformed at line 1"
    );
}

/// Each value that was found, then each setting.
fn findings(found: Result<Discovery, ProviderError>) -> String {
    let found = match found {
        Ok(found) => found,
        Err(error) => return error.to_string(),
    };
    let values = found.found.iter().map(|found| found.value.expose().to_owned());
    let settings = found.config.iter().map(|(key, value)| format!("{key}={value}"));
    Vec::from_iter(values.chain(settings)).join(" ")
}

#[test]
fn github_coms_token_is_not_taken_for_an_enterprise_server() {
    let env = [("GITHUB_TOKEN", "second"), ("GH_TOKEN", "first"), ("GH_ENTERPRISE_TOKEN", "corp")];
    assert_eq!(findings(search("github", "", &env, &[])), "first");
    assert_eq!(findings(search("github", "--host=acme.ghe.com", &env, &[])), "first");
    assert_eq!(findings(search("github", "--host=ghe.example.com", &env, &[])), "corp");
    assert_eq!(findings(search("github", "--host=ghe.example.com", &env[..2], &[])), "");
}

#[test]
fn aws_keys_come_from_the_variables_or_one_profile_and_never_from_both() {
    let config = "[default]\nregion = us-west-2\ns3 =\n  region = nested\n\
        [profile work]\nregion=eu-west-1\n; aws_session_token = commented\n\
        [profile deploy]\nrole_arn = arn:role\nsource_profile = work\nexternal_id = x\n\
        [profile chain]\nrole_arn = arn:other\nsource_profile = deploy\n\
        [profile sso]\nsso_session = corp\n[sso-session default]\nsso_start_url = https://a\n";
    let keys = "[default]\naws_access_key_id = D\naws_secret_access_key = d\naws_session_token = t\n\
        [work]\r\nAWS_ACCESS_KEY_ID=W\r\naws_secret_access_key=w=\r\n";
    let files = [("/home/ada/.aws/config", config), ("/home/ada/.aws/credentials", keys)];
    let aws = |config, env: &[_]| findings(search("aws", config, env, &files));
    let exported =
        [("AWS_ACCESS_KEY_ID", "E"), ("AWS_SECRET_ACCESS_KEY", "e"), ("AWS_PROFILE", "sso")];
    assert_eq!(aws("", &[]), "D d t aws_region=us-west-2");
    assert_eq!(aws("", &[("AWS_REGION", "r"), ("AWS_SESSION_TOKEN", "s")]), "D d t aws_region=r");
    assert_eq!(aws("", &exported), "E e");
    assert_eq!(aws("--profile=work", &exported), "W w= aws_region=eu-west-1 profile=work");
    assert_eq!(
        aws("", &[("AWS_PROFILE", "deploy")]),
        "W w= external_id=x profile=deploy role_arn=arn:role"
    );
    assert_eq!(aws("", &[("AWS_SHARED_CREDENTIALS_FILE", "/none")]), "aws_region=us-west-2");
    assert!(aws("--profile=sso", &[]).contains("aws configure export-credentials"));
    assert!(aws("--profile=chain", &[]).contains("one role through another"));
    assert!(aws("--profile=typo", &[]).contains("is in neither"));
}

#[test]
fn a_registrys_saved_credential_is_taken_only_for_that_registry() {
    let npmrc = "//corp.test/:_authToken=wide\n//corp.test/npm/:_authToken=${CORP}\n\
        //registry.npmjs.org/:_authToken=public\n";
    let netrc = "machine a.test login machine password corp.test\nmachine corp.test\n\
        login ada password pw\ndefault login any password thing";
    let files = [("/home/ada/.npmrc", npmrc), ("/home/ada/.netrc", netrc)];
    for (id, config, wanted) in [
        ("npm", "--host=corp.test/npm", "narrow"),
        ("npm", "--host=corp.test/npm2", "wide"),
        ("npm", "--host=corp.test.evil.test", ""),
        ("npm", "", ""),
        ("pypi", "--host=corp.test/pypi", "ada:pw"),
        ("pypi", "--host=other.test", ""),
        ("pypi", "", ""),
    ] {
        assert_eq!(findings(search(id, config, &[("CORP", "narrow")], &files)), wanted, "{config}");
    }
    assert_eq!(findings(search("pypi", "", &[("PYPI_INDEX_LOGIN", "a:b")], &[])), "");
}

#[test]
fn an_agents_saved_keys_are_taken_but_no_command_and_none_for_another_server() {
    let saved =
        r#"{"anthropic": {"key": "!pass show"}, "openai": {"key": "o"}, "google": {"key": "g"}}"#;
    let files = [
        ("/home/ada/.pi/agent/auth.json", saved),
        ("/home/ada/.gemini/.env", "GEMINI_API_KEY='k' # mine"),
    ];
    assert_eq!(findings(search("pi", "", &[("GEMINI_API_KEY", "set")], &files)), "o set");
    assert_eq!(findings(search("gemini", "", &[], &files)), "k");
    assert_eq!(findings(search("gemini", "--host=gateway.test", &[], &files)), "");
    let missing = |words| Provider::new("p", builtin("pi"), &inputs(words)).unwrap().missing();
    assert!(missing("")[0].to_string().contains("or one of OPENAI_API_KEY"));
    assert_eq!(missing("DEEPSEEK_API_KEY=d"), []);
}

#[test]
fn a_bedrock_api_key_stands_in_for_a_whole_aws_key_and_for_a_profile() {
    let files = [("/home/ada/.aws/config", "[default]\nsso_session = corp\nregion = eu-west-1")];
    let found = search("bedrock", "", &[("AWS_BEARER_TOKEN_BEDROCK", "k")], &files);
    assert_eq!(findings(found), "k aws_region=eu-west-1");
    let missing = |words| Provider::new("p", builtin("bedrock"), &inputs(words)).unwrap().missing();
    assert_eq!(missing("api_key=k"), []);
    assert_eq!(missing("access_key_id=A session_token=t")[0].key, "AWS_SECRET_ACCESS_KEY");
    assert!(missing("")[0].to_string().contains("(or one of AWS_BEARER_TOKEN_BEDROCK)"));
}
