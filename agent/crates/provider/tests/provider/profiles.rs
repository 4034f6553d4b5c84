//! Reading, checking and writing profiles.

use std::path::Path;

use keyfence_provider::*;

use crate::rig::*;

/// Whether the published schema accepts a profile's file.
pub fn fits_schema(yaml: &[u8]) -> Result<(), String> {
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("file:///profile.json", Profile::schema()).unwrap();
    let index = compiler.compile("file:///profile.json", &mut schemas).unwrap();
    let value = keyfence_policy::document::read("", yaml).unwrap();
    schemas.validate(&value, index).map_err(|error| format!("{error:#}"))
}

#[test]
fn the_published_schema_is_current() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../profiles/profile.schema.json");
    let current = format!("{:#}\n", Profile::schema());
    if std::env::var_os("KEYFENCE_UPDATE_SCHEMAS").is_some() {
        std::fs::write(&path, &current).unwrap();
    }
    let published = std::fs::read_to_string(path).unwrap();
    assert!(published == current, "run this test with KEYFENCE_UPDATE_SCHEMAS=1");
}

#[test]
fn every_file_in_the_profiles_folder_is_built_in_fits_the_schema_and_survives_export() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../profiles");
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.extension().is_some_and(|extension| extension == "yaml") {
            let original = builtin(path.file_stem().unwrap().to_str().unwrap());
            assert_eq!(fits_schema(&std::fs::read(&path).unwrap()), Ok(()));
            assert_eq!(profile(&original.to_yaml()), *original);
        }
    }
    assert!(fits_schema(b"{id: x, binarys: []}").is_err());
}

#[test]
fn the_flat_dialect_is_written_as_the_nested_one_with_the_same_meaning() {
    let flat = "id: graph
category: source_control
resource_version: 3
annotations: {team: a}
credentials:
  - name: token
    env_vars: [TOKEN]
    auth_style: bearer
    header_name: authorization
    refresh:
      strategy: oauth2_refresh_token
      token_url: https://login.example.com/token
      refresh_before_seconds: 300
      max_lifetime_seconds: 3600
      material: [{name: client_id, required: true}]
discovery: {credentials: [token]}";
    assert_eq!(fits_schema(flat.as_bytes()), Ok(()));
    assert_eq!(profile(&profile(flat).to_yaml()), profile(flat));
    insta::assert_snapshot!(profile(flat).to_yaml(), @r"
    id: graph
    category: source-control
    credentials:
    - name: token
      env_vars:
      - TOKEN
      auth:
        style: bearer
        header_name: authorization
        fill: placeholder
      refresh:
        strategy: oauth2
        token_url: https://login.example.com/token
        max_lifetime: 3600
        lead_time: 300
        material:
        - name: client_id
          required: true
    discovery:
      credentials:
      - token
    annotations:
      team: a
    resource_version: 3
    ");
}

#[test]
fn a_faulty_profile_is_refused_with_its_line_and_cause() {
    let credential = |rest: &str| format!("id: x\ncredentials:\n  - name: a\n    {rest}");
    let faults = [
        "id: x\nendpionts: []".to_owned(),
        "id: ../x\ncredentials: [{name: a}]".to_owned(),
        "id: x".to_owned(),
        credential("auth: {style: header}"),
        credential("auth: {style: header, header_name: Host}"),
        credential("auth: {style: path, path_template: /bot}"),
        credential("auth: {style: bearer}\n    auth_style: bearer"),
        credential("auth: {style: bearer, overrides: [{style: basic}]}"),
        credential("env_vars: [A=B]"),
        credential("env_vars: [A]\nenv: {A: b}"),
        credential("placeholder: xoxb-"),
        credential("refresh: {strategy: oauth2}"),
        credential("refresh: {strategy: oauth2, token_url: 'http://example.com/t'}"),
        credential("refresh: {token_url: 'https://example.com/t'}"),
        credential("refresh: {strategy: external, token_file: token}"),
        credential("refresh: {strategy: aws_sts_assume_role}"),
        credential("required: true\nbinaries: [curl]"),
        credential("required: true\nverification: {type: inference_probe}"),
        credential(
            "required: true\ninference: {base_url: 'http://localhost:1/v1', protocols: [model_discovery]}",
        ),
    ];
    let messages =
        faults.map(|yaml| Profile::parse("p.yaml", yaml.as_bytes()).unwrap_err().to_string());
    insta::assert_snapshot!(messages.join("\n"), @r"
    p.yaml:2:1: unknown key `endpionts`; did you mean `endpoints`?
    p.yaml:1:1: a profile's `id` is 1 to 63 letters, digits, `-`, `_` or `.`
    p.yaml:1:1: a profile needs `credentials`, `endpoints` or `inference`
    p.yaml:4:5: this style needs `header_name`
    p.yaml:4:5: `header_name` is not a header that can carry a credential
    p.yaml:4:5: `path_template` is a path with one `{credential}`, such as /bot{credential}/...
    p.yaml:3:5: it has both an `auth` block and flat keys such as `auth_style`
    p.yaml:4:39: an override needs `host` or `path`
    p.yaml:4:5: `A=B` is not a variable's name
    p.yaml:5:1: variable `A` is set twice
    p.yaml:4:5: a placeholder's shape is a prefix and then `OPENSHELL-RESOLVE-ENV-KEY`
    p.yaml:4:5: strategy `oauth2` needs `token_url` or `issuer`
    p.yaml:4:33: `token_url` must start with https://, unless it is on this machine
    p.yaml:4:5: a `static` credential is never refreshed; set `strategy`
    p.yaml:4:35: `token_file` must be an absolute path
    p.yaml:4:5: strategy `aws_sts_assume_role` needs credentials for AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN
    p.yaml:5:12: binary `curl` is not an absolute path
    p.yaml:5:1: `inference_probe` needs an `inference` block
    p.yaml:5:23: a sandbox has its own loopback; call this machine host.keyfence.internal
    ");
}

#[test]
fn what_cannot_work_as_its_author_hopes_gets_a_warning() {
    let yaml = "credentials:
  - {name: a, endpoints: [typo.example.com]}
endpoints:
  - {host: a.example.com, port: 443}
  - {host: b.example.com, port: 443, protocol: rest}
binaries: ['/**']";
    let parsed = Profile::parse("dir/mine.yaml", yaml.as_bytes()).unwrap();
    assert_eq!((&*parsed.profile.id, &*parsed.profile.category), ("mine", "other"));
    let warnings: Vec<_> = parsed.warnings.iter().map(ToString::to_string).collect();
    insta::assert_snapshot!(warnings.join("\n"), @r"
    dir/mine.yaml:2:5: `a` has neither `auth` nor `env_vars`, so no request can get it
    dir/mine.yaml:2:15: `typo.example.com` is not among the profile's endpoints
    dir/mine.yaml:4:5: a.example.com:443 is not inspected, so no credential is added there; give it a `protocol`, or say `allow_uninspected_credentials: true`
    dir/mine.yaml:5:5: b.example.com:443 has neither `access` nor `rules`, so it allows nothing
    dir/mine.yaml:6:1: every program in a sandbox will get the credential
    ");
}

#[test]
fn a_home_is_matched_literally_whatever_it_holds() {
    let entry =
        profile("{credentials: [{name: a}], binaries: [~/bin/*]}").entry(Path::new("/home/a*/"));
    assert!(entry.binaries[0].path.matches("/home/a*/bin/tool"));
    assert!(!entry.binaries[0].path.matches("/home/ada/bin/tool"));
}

#[test]
fn a_second_credential_of_the_same_name_goes_by_its_variable() {
    let both =
        profile("credentials: [{name: key, env_vars: [A_KEY]}, {name: key, env_vars: [B_KEY]}]");
    assert_eq!([&both.credentials[0].name, &both.credentials[1].name], ["key", "b_key"]);
    assert!(Profile::parse("p", b"credentials: [{name: key}, {name: key}]").is_err());
}

#[test]
fn the_examples_in_the_manual_are_profiles_with_no_warning() {
    for page in [
        include_str!("../../../../../docs/providers.md"),
        include_str!("../../../../../docs/refresh.md"),
    ] {
        let examples: Vec<_> =
            page.split("```").filter_map(|block| block.strip_prefix("yaml")).collect();
        assert!(!examples.is_empty());
        for example in examples {
            assert_eq!(Profile::parse("example", example.as_bytes()).unwrap().warnings, []);
        }
    }
}
