//! OpenShell's own files and decisions, through the command line.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use keyfence_tests::keyfence;
use serde_json::Value;

fn files(folder: &Path) -> Vec<PathBuf> {
    let files = Vec::from_iter(fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()));
    assert!(!files.is_empty(), "{} is empty", folder.display());
    files
}

#[test]
fn every_file_loads_and_every_decision_agrees() {
    let Some(data) = env::var_os("KEYFENCE_CONFORMANCE_DIR").map(PathBuf::from) else {
        // Not `cannot_run`: the data is not the project's, so even CI may be without it.
        let notice = b"SKIPPING conformance, because KEYFENCE_CONFORMANCE_DIR is not set\n";
        return io::stderr().write_all(notice).unwrap();
    };
    keyfence(["policy", "lint"]).args(files(&data.join("policies"))).run().success();
    for profile in files(&data.join("profiles")) {
        keyfence(["provider", "lint-profile"]).arg(profile).run().success();
    }
    for batch in files(&data.join("decisions")) {
        let policy = data.join("policies").join(batch.with_extension("yaml").file_name().unwrap());
        let check =
            keyfence(["policy", "check", "--policy"]).arg(policy).arg("--batch").arg(&batch);
        let answers = check.run().success().json_lines();
        let requests = fs::read_to_string(&batch).unwrap();
        assert_eq!(answers.len(), requests.lines().count());
        for (request, answer) in requests.lines().zip(answers) {
            assert_eq!(
                answer["decision"],
                request.parse::<Value>().unwrap()["expect"],
                "{request}"
            );
        }
    }
}
