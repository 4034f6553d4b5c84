//! Runs the benchmark, a program on the test rig, against the release binary.

use std::path::Path;

use anyhow::Result;

use crate::cargo::Workspace;
use crate::setup;
use crate::shell::{Run, announce, as_root, root, target_folder};

const PACKAGES: &str = include_str!("../packages/bench.txt");

pub fn run(options: &[&str]) -> Result<()> {
    prepare()?;
    measure(&Workspace::default().release_binary()?, &target_folder().join("bench.json"), options)
}

pub fn prepare() -> Result<()> {
    setup::everything()?;
    setup::debian(&[PACKAGES])
}

pub fn measure(keyfence: &Path, samples: &Path, options: &[&str]) -> Result<()> {
    let program = Workspace::default().build_programs(&["bench"])?.program("bench")?;

    announce("Measuring");
    let mut bench = as_root("env");
    bench.arg(format!("KEYFENCE_BIN={}", keyfence.display())).arg(program);
    bench.arg("--json").arg(samples);
    for option in options {
        match *option {
            "--write" => bench.arg("--docs").arg(root().join("docs")),
            other => bench.arg(other),
        };
    }
    bench.run()
}
