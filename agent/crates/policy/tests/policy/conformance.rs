//! Public OpenShell policies must load, and decide as OpenShell does.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use keyfence_policy::*;

fn files(folder: &str) -> Vec<PathBuf> {
    let Some(root) = std::env::var_os("KEYFENCE_CONFORMANCE_DIR") else {
        let notice = "SKIPPING conformance, because KEYFENCE_CONFORMANCE_DIR is not set\n";
        // Straight to the stream: the harness would swallow `eprintln!` from a passing test.
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
        return Vec::new();
    };
    let listing = fs::read_dir(PathBuf::from(root).join(folder)).unwrap();
    let files: Vec<_> = listing.map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty(), "no conformance data in {folder}");
    files
}

fn load(file: &PathBuf) -> Policy {
    Policy::parse(&file.display().to_string(), &fs::read(file).unwrap()).unwrap()
}

#[test]
fn every_policy_loads_and_survives_yaml_and_json() {
    for file in files("policies") {
        let policy = load(&file);
        assert_eq!(Policy::parse("again", document::write(&policy).as_bytes()).unwrap(), policy);
        let json = serde_json::to_string(&policy).unwrap();
        assert_eq!(serde_json::from_str::<Policy>(&json).unwrap(), policy);
    }
}

#[test]
fn every_recorded_decision_agrees() {
    let mut disagreements = Vec::new();
    for file in files("decisions") {
        let policies = file.parent().unwrap().with_file_name("policies");
        let policy = load(&policies.join(file.file_name().unwrap()).with_extension("yaml"));
        let layers = Layers::from_user(policy.network);
        let engine = Engine::compile(&layers, &Guardrails::default(), &Links::new()).unwrap();
        for line in fs::read_to_string(&file).unwrap().lines() {
            let expected =
                serde_json::from_str::<serde_json::Value>(line).unwrap()["expect"] == "allow";
            let verdict = engine.check(&serde_json::from_str(line).unwrap());
            let failed =
                verdict.denial.as_ref().is_some_and(|denial| denial.code() == "policy_error");
            if verdict.is_allowed() != expected || failed {
                disagreements.push(format!("{}: {line}: {}", file.display(), verdict.reason));
            }
        }
    }
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n"));
}
