//! What OpenShell's current profiles hold.

use std::io;
use std::path::Path;

use keyfence_provider::*;

use crate::profiles::fits_schema;
use crate::rig::*;

const CURRENT: &str = "id: cloud
notes: For the cloud team
credentials:
  - name: token
    env_vars: [CLOUD_TOKEN]
    refresh: { strategy: oauth2_client_credentials, token_url: 'https://id.test/t', refresh_before: 300s, max_lifetime: 1.5s }
endpoints: [{ host: '*.s3.*.amazonaws.com', port: 443, protocol: rest, access: read-only }]
binaries: [/usr/bin/curl]
environment:
  config: { PROJECT: project, CLOUD_URL: CLOUD_BASE_URL, UNSET: zone }
  fixed: { MODE: native }
discovery: { config_env_vars: [CLOUD_BASE_URL] }
";

fn error(text: &str) -> String {
    Profile::parse("p", text.as_bytes()).unwrap_err().to_string()
}

#[test]
fn durations_and_descriptions_load_and_survive_export() {
    let Parsed { profile, warnings } = Profile::parse("p", CURRENT.as_bytes()).unwrap();
    assert!(warnings[0].to_string().contains("`notes` only describes"));
    let refresh = profile.credentials[0].refresh.as_ref().unwrap();
    assert_eq!((refresh.lead_time, refresh.max_lifetime), (Some(300), Some(2)));
    assert_eq!(Profile::parse("p", profile.to_yaml().as_bytes()).unwrap().profile, profile);
    assert_eq!(fits_schema(CURRENT.replace("notes", "description").as_bytes()), Ok(()));
    assert!(error(&CURRENT.replace("300s", "soon")).contains("a duration such as"));
}

#[test]
fn settings_reach_the_environment_and_move_no_endpoint() {
    let profile = Profile::parse("p", CURRENT.as_bytes()).unwrap().profile;
    let env = |name: &str| (name == "CLOUD_BASE_URL").then(|| "https://else.test".to_owned());
    let mut inputs = inputs("--project=blue");
    let no_file = |_: &Path| Err(io::ErrorKind::NotFound.into());
    discover(&profile, &inputs.config, Path::new(HOME), &env, &no_file)
        .unwrap()
        .add_to(&mut inputs);
    let provider = Provider::new("p", &profile, &inputs).unwrap();
    let set = provider.profile().env.iter().map(|(name, value)| format!("{name}={value}"));
    assert_eq!(Vec::from_iter(set), ["MODE=native", "PROJECT=blue", "CLOUD_URL=https://else.test"]);
    assert_eq!(provider.profile().endpoints, profile.endpoints);
}

#[test]
fn what_we_lack_or_would_expose_a_secret_is_refused_by_name() {
    for (from, to, cause) in [
        (
            "refresh:",
            "token_grant:",
            "`token_grant` (tokens obtained with a SPIFFE identity) is not supported",
        ),
        ("notes:", "required_platform_adapter:", "is not supported"),
        ("[CLOUD_BASE_URL]", "[CLOUD_TOKEN]", "holds no credential"),
        ("notes: For the cloud team", "files: [{path: ../x, content: a}]", "a file's `path`"),
        (
            "notes: For the cloud team",
            "files: [{path: x, content: '{{credentials.token}}'}]",
            "only to",
        ),
    ] {
        let error = error(&CURRENT.replace(from, to));
        assert!(error.contains(cause), "{error}");
    }
}
