//! Programs that attach without an error, but to the wrong cgroup.

use std::fs;

use keyfence_tests::{Agent, requires_clients};
use tempfile::TempDir;

use super::preload;
use crate::support::{Scene, cgroup_root};

#[test]
fn programs_on_the_wrong_cgroup_are_noticed_before_the_command_starts() {
    requires_clients!(root, "cc");
    let wrong = TempDir::with_prefix_in("keyfence-test-", cgroup_root()).unwrap().keep();
    let folder = TempDir::new().unwrap();
    let agent = preload(Agent::builder(), &folder, include_str!("cgroup.c"));
    let agent = agent.env("WRONG_CGROUP", wrong.display().to_string()).start();

    let output = agent.sandbox([], ["sh", "-c", ": >started"]).run();
    fs::remove_dir(wrong).unwrap();
    output.exit_code(125).stderr_has("not in force in the sandbox's cgroup");
    assert!(!agent.workdir().join("started").exists());
    assert_eq!(agent.ok("sandbox list --output json").json(), serde_json::json!([]));
}
