//! Runs the benchmark, a program on the test rig, against the release binary.

use anyhow::Result;

use crate::cargo::Workspace;
use crate::setup;
use crate::shell::{Run, announce, as_root, root, target_folder};

const PACKAGES: &str = include_str!("../packages/bench.txt");

pub fn run(options: &[&str]) -> Result<()> {
    setup::everything()?;
    setup::debian(&[PACKAGES])?;
    let workspace = Workspace::default();
    let keyfence = workspace.release_binary()?;
    let program = workspace.build_programs(&["bench"])?.program("bench")?;

    announce("Measuring");
    let mut bench = as_root("env");
    bench.arg(format!("KEYFENCE_BIN={}", keyfence.display())).arg(program);
    bench.arg("--json").arg(target_folder().join("bench.json"));
    for option in options {
        match *option {
            "--write" => bench.arg("--docs").arg(root().join("docs")),
            other => bench.arg(other),
        };
    }
    bench.run()
}
