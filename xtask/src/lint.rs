//! The formatters and linters, for each language in the repository.

use std::fs::File;
use std::io::Read;

use anyhow::Result;

use crate::cargo::Workspace;
use crate::ebpf::{self, Toolchain};
use crate::setup::tools_folder;
use crate::shell::{self, Run, announce, command, root};

pub fn all(workspace: &Workspace) -> Result<()> {
    announce("Checking the formatting");
    command("cargo").args(["fmt", "--all", "--check"]).run()?;
    command("cargo").args(["fmt", "--check"]).current_dir(root().join(ebpf::PACKAGE)).run()?;

    announce("Linting the scripts");
    let files = shell::files(&[])?;
    let python: Vec<_> = files.iter().filter(|file| file.ends_with(".py")).collect();
    if !python.is_empty() {
        let ruff = tools_folder().join("python/bin/ruff");
        command(&ruff).args(["format", "--check", "--no-cache"]).args(&python).run()?;
        command(&ruff).args(["check", "--no-cache"]).args(&python).run()?;
    }
    command("shellcheck").args(files.iter().filter(|file| is_shell_script(file))).run()?;

    announce("Running clippy");
    match Toolchain::find()? {
        Some(toolchain) => toolchain.clippy()?,
        None => shell::skip("clippy on the eBPF programs: this machine has no Rust for eBPF")?,
    }
    workspace.cargo("clippy").args(["--all-targets", "--", "-D", "warnings"]).run()
}

fn is_shell_script(file: &str) -> bool {
    let mut start = String::new();
    // A file that cannot be read as text is no script.
    let _ = File::open(root().join(file)).and_then(|file| file.take(64).read_to_string(&mut start));
    let interpreter = start.lines().next().and_then(|line| line.strip_prefix("#!"));
    file.ends_with(".sh") || interpreter.is_some_and(|line| line.ends_with("sh"))
}
