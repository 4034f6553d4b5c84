//! Builds the release binary twice: once to count what the benchmark runs, and again guided by the counts.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cargo::{Built, Workspace};
use crate::shell::{Run, announce, as_root, command, target_folder};
use crate::{bench, setup};

/// Code that none of these reaches is compiled to be small.
const TRAINING: &str = "--quick distant one many handshakes http2 download tunnel rules git start \
    guard change compile";
/// The agent's processes give up their rights, and most are killed. So each counts straight into a file
/// that it maps as it starts, which `%c` asks for.
const MAPPED_COUNTS: &str = "-Cllvm-args=-runtime-counter-relocation";
/// Profiles of values cannot be kept that way, so neither build may expect them.
const NO_VALUES: &str = "-Cllvm-args=-disable-vp";
/// That of the account in `tests/src/account.rs`.
const GROUP: &str = "59001";

pub fn run() -> Result<()> {
    bench::prepare()?;
    let merger = merger()?;
    // Where the benchmark's user can reach it.
    let counts = setup::tools_folder().join("counts");
    let generate = format!("-Cprofile-generate={}/%c", counts.display());
    let counting = build(&[MAPPED_COUNTS, NO_VALUES, &generate])?;

    let folder = target_folder().join("tuned");
    let (profile, tuned) = (folder.join("keyfence.profdata"), folder.join("keyfence"));
    fs::create_dir_all(&folder)?;
    let trained = start_counts(&counting, &counts).and_then(|file| {
        let measures = Vec::from_iter(TRAINING.split_whitespace());
        bench::measure(&counting, &folder.join("training.json"), &measures)?;
        command(merger).args(["merge", "--output"]).arg(&profile).arg(file).run()
    });
    trained.and(fs::remove_dir_all(counts).map_err(Into::into))?;
    fs::copy(build(&[NO_VALUES, &format!("-Cprofile-use={}", profile.display())])?, &tuned)?;
    eprintln!("To pack it: KEYFENCE_BIN={} cargo xtask package", tuned.display());
    Ok(())
}

fn build(flags: &[&str]) -> Result<PathBuf> {
    announce("Building");
    let mut cargo = Workspace::default().cargo("build");
    // Naming a target keeps the flags from build scripts and macros.
    cargo.args(["--release", "--bin", "keyfence", "--target", &about_rustc("host")?]);
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    let messages = cargo.arg("--message-format=json-render-diagnostics").read()?;
    Built::from_messages(&messages).program("keyfence")
}

/// Has the binary make its file, and opens that to the benchmark's user.
fn start_counts(counting: &Path, folder: &Path) -> Result<PathBuf> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    command(counting).arg("--version").read()?;
    let file = fs::read_dir(folder)?.next().context("the binary counts nothing")??.path();
    fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    fs::set_permissions(&file, Permissions::from_mode(0o660))?;
    as_root("chgrp").arg(GROUP).arg(&file).run()?;
    Ok(file)
}

/// `llvm-profdata`, which must be of the compiler's own LLVM.
fn merger() -> Result<PathBuf> {
    let libraries = command("rustc").args(["--print", "target-libdir"]).read()?;
    let of_rustup = Path::new(libraries.trim()).with_file_name("bin/llvm-profdata");
    if of_rustup.exists() {
        return Ok(of_rustup);
    }
    let version = about_rustc("LLVM version")?;
    let package = format!("llvm-{}", version.split('.').next().unwrap_or_default());
    if setup::offers(&package) {
        setup::debian(&[&package])?;
        return Ok(format!("/usr/lib/{package}/bin/llvm-profdata").into());
    }
    command("rustup").args(["component", "add", "llvm-tools"]).run()?;
    Ok(of_rustup)
}

fn about_rustc(field: &str) -> Result<String> {
    let about = command("rustc").arg("-vV").read()?;
    let value = about.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": "));
    Ok(value.with_context(|| format!("`rustc -vV` gives no {field}"))?.into())
}
