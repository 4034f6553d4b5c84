//! Conditions that a test can neither wait for nor cause from outside. A small library, preloaded
//! into the unchanged agent, brings each about.

mod cgroup;
mod clock;

use keyfence_tests::{AgentBuilder, Command};
use tempfile::TempDir;

/// Compiles `source` into `folder`, and has the agent load it.
fn preload(agent: AgentBuilder, folder: &TempDir, source: &str) -> AgentBuilder {
    let library = folder.path().join("library.so").display().to_string();
    let compile = Command::new("cc").args(["-shared", "-fPIC", "-xc", "-", "-o", &library]);
    compile.stdin(source).run().success();
    agent.env("LD_PRELOAD", library)
}
