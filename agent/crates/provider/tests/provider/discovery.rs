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
    assert_eq!(in_keyring.searched, ["$GITHUB_TOKEN", "$GH_TOKEN", HOSTS]);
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
