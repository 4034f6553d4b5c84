//! The files in `policies/` stay true to the code.

use std::fs;
use std::path::{Path, PathBuf};

use cedar_policy::{PolicySet, Schema, ValidationMode, Validator};
use keyfence_policy::*;

fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..").join(path)
}

fn examples() -> Vec<(String, Vec<u8>)> {
    let files =
        fs::read_dir(repository("policies/examples")).unwrap().map(|entry| entry.unwrap().path());
    let policies = files.filter(|file| file.extension().unwrap() == "yaml");
    policies.map(|file| (file.display().to_string(), fs::read(&file).unwrap())).collect()
}

pub fn assert_valid_cedar(source: &str) {
    static VALIDATOR: std::sync::LazyLock<Validator> = std::sync::LazyLock::new(|| {
        Validator::new(Schema::from_cedarschema_str(CEDAR_SCHEMA).unwrap().0)
    });
    let result = VALIDATOR.validate(&source.parse::<PolicySet>().unwrap(), ValidationMode::Strict);
    assert!(result.validation_passed(), "{result}\n{source}");
}

#[test]
fn the_json_schema_is_current() {
    let file = repository("policies/policy.schema.json");
    let current = serde_json::to_string_pretty(&schemars::schema_for!(Policy)).unwrap() + "\n";
    if std::env::var_os("KEYFENCE_BLESS").is_some() {
        fs::write(&file, &current).unwrap();
    }
    assert!(fs::read_to_string(file).unwrap() == current, "run this test with KEYFENCE_BLESS=1");
}

#[test]
fn the_json_schema_accepts_the_examples_and_refuses_a_misspelt_key() {
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("policy.json", schemars::schema_for!(Policy).to_value()).unwrap();
    let schema = compiler.compile("policy.json", &mut schemas).unwrap();
    for (name, bytes) in examples() {
        let value: serde_json::Value = document::read(&name, &bytes).unwrap();
        schemas.validate(&value, schema).unwrap_or_else(|error| panic!("{name}: {error:#}"));
        let misspelt =
            serde_json::from_str(&value.to_string().replace("\"port\"", "\"prot\"")).unwrap();
        assert!(schemas.validate(&misspelt, schema).is_err());
    }
}

#[test]
fn the_examples_are_clean_and_export_valid_cedar() {
    let source = fs::read_to_string(repository("policies/examples/guardrails.cedar")).unwrap();
    let guardrails = Guardrails::parse("guardrails.cedar", &source).unwrap();
    for (name, bytes) in examples() {
        let (policy, warnings) = lint::file(&name, &bytes).unwrap();
        assert_eq!(warnings, []);
        let layers = Layers::from_user(policy.network);
        assert_eq!(prove::prove(&layers, &Links::new(), &Default::default()).unwrap(), []);
        assert_valid_cedar(&export(&layers, &guardrails, &Links::new()));
    }
}
