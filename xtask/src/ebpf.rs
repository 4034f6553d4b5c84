//! Builds the kernel programs, and keeps the committed object in step with its sources.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::setup;
use crate::shell::{self, Run, announce, command, root, target_folder, works};

pub const PACKAGE: &str = "agent-ebpf/programs";
const SOURCES: [&str; 2] = [PACKAGE, "agent-ebpf/abi"];
const OBJECT: &str = "agent-ebpf/keyfence.bpf.o";
const DIGESTS: &str = "agent-ebpf/keyfence.bpf.sum";
const TARGET: &str = "bpfel-unknown-none";

const DEBIAN_RUST: &str = "rustc-web\ncargo-web\nlibstd-rust-web-dev-bpf";
const DEBIAN_LLVM: &str = "llvm-22-dev\nclang-22";
const LLVM_FOLDER: &str = "/usr/lib/llvm-22/bin";
const LINKER_VERSION: &str = "0.13.0";
const NO_TOOLCHAIN: &str = "this machine has no Rust for eBPF. Install one with \
    `rustup toolchain install nightly --component rust-src,clippy` and `cargo install bpf-linker`";

/// A Rust that can compile for BPF, which rustup's stable cannot.
#[derive(Clone, Copy)]
pub enum Toolchain {
    /// Debian's own, which comes with a `core` for BPF.
    Debian,
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

/// Rebuilds the committed object.
pub fn update() -> Result<()> {
    let object = Toolchain::find()?.context(NO_TOOLCHAIN)?.build()?;
    fs::write(root().join(OBJECT), fs::read(object)?)?;
    fs::write(root().join(DIGESTS), digests()?)?;
    eprintln!("Wrote {OBJECT} and {DIGESTS}. Commit both.");
    Ok(())
}

/// Fails if the committed object is stale. Returns one built afresh, if this machine can.
pub fn check() -> Result<Option<PathBuf>> {
    let committed = fs::read_to_string(root().join(DIGESTS)).unwrap_or_default();
    ensure!(
        committed == digests()?,
        "{OBJECT} was not built from the present sources: run `cargo xtask build-ebpf`"
    );
    match Toolchain::find()? {
        Some(toolchain) => toolchain.build().map(Some),
        None => shell::skip(&format!("the eBPF build, for the committed object: {NO_TOOLCHAIN}"))
            .map(|()| None),
    }
}

/// Digests of the sources and the object, in the form that `sha256sum --check` reads.
fn digests() -> Result<String> {
    command("sha256sum").args(shell::files(&SOURCES)?).arg(OBJECT).read()
}

impl Toolchain {
    /// Finds a toolchain with its linker, and installs them where the distribution has them.
    pub fn find() -> Result<Option<Self>> {
        let toolchain = if Path::new("/usr/lib/rustlib").join(TARGET).exists() {
            Self::Debian
        } else if has_nightly() {
            Self::Nightly
        } else if setup::offers("libstd-rust-web-dev-bpf") {
            setup::debian(&[DEBIAN_RUST])?;
            Self::Debian
        } else {
            return Ok(None);
        };
        if !works(command("bpf-linker").arg("--version")) {
            toolchain.install_linker()?;
        }
        Ok(Some(toolchain))
    }

    pub fn clippy(self) -> Result<()> {
        if let Self::Debian = self {
            setup::debian(&["rust-web-clippy"])?;
        }
        self.cargo("clippy").args(["--", "-D", "warnings"]).run()
    }

    /// The linker has to read the compiler's bitcode, so each toolchain needs its own LLVM.
    fn install_linker(self) -> Result<()> {
        let mut install = command("cargo");
        // Its work is all in LLVM, so optimising its own code would only make installing slow.
        install.args(["install", "bpf-linker", "--locked", "--debug"]);
        install.env("CARGO_PROFILE_DEV_DEBUG", "false");
        if let Self::Debian = self {
            setup::debian(&[setup::BUILD, DEBIAN_LLVM])?;
            install.args(["--version", LINKER_VERSION, "--no-default-features"]);
            install.args(["--features", "llvm-22"]);
            install.env("PATH", format!("{LLVM_FOLDER}:{}", env::var("PATH")?));
        }
        announce("Installing bpf-linker");
        install.run()
    }

    fn build(self) -> Result<PathBuf> {
        announce("Building the eBPF programs");
        self.cargo("build").run()?;
        let folder = target_folder().join("ebpf");
        let (stripped, object) = (folder.join("stripped.o"), folder.join("keyfence.bpf.o"));
        // DWARF is most of the file, and only the linker needs it, to make the BTF.
        command(objcopy()?)
            .arg("--strip-debug")
            .args([&folder.join(TARGET).join("release/keyfence-ebpf"), &stripped])
            .run()?;
        // An untouched file spares the agent a rebuild.
        if fs::read(&object).ok() != Some(fs::read(&stripped)?) {
            fs::rename(stripped, &object)?;
        }
        Ok(object)
    }

    fn cargo(self, verb: &str) -> Command {
        let mut cargo;
        match self {
            Self::Debian => {
                // `cargo clippy` would find rustup's proxy first.
                cargo = command(if verb == "clippy" {
                    "/usr/bin/cargo-clippy"
                } else {
                    "/usr/bin/cargo"
                });
                cargo.arg(verb).env("RUSTC_BOOTSTRAP", "1");
                cargo.env("CARGO", "/usr/bin/cargo").env("RUSTC", "/usr/bin/rustc");
            }
            Self::Nightly => {
                cargo = command("rustup");
                cargo.args(["run", "nightly", "cargo", verb, "-Zbuild-std=core"]);
            }
        }
        cargo.args(["--release", "--locked", "--target", TARGET, "--target-dir"]);
        cargo.arg(target_folder().join("ebpf")).current_dir(root().join(PACKAGE));
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags().join("\x1f"));
        cargo
    }
}

fn flags() -> Vec<String> {
    // aya-ebpf wants an architecture for its register layouts. The programs read no registers,
    // so the object serves every little-endian machine.
    let mut flags = vec![r#"--cfg=bpf_target_arch="x86_64""#.into(), "-Clink-arg=--btf".into()];
    // BTF keeps the names of source files, and the object is published.
    let mut rename = |folder: &Path, name: &str| {
        flags.push(format!("--remap-path-prefix={}={name}", folder.display()));
    };
    let home = env::home_dir().unwrap_or_default();
    let cargo_home = env::var_os("CARGO_HOME").map_or(home.join(".cargo"), PathBuf::from);
    rename(&env::var_os("RUSTUP_HOME").map_or(home.join(".rustup"), PathBuf::from), "rustup");
    rename(root(), "keyfence");
    rename(&cargo_home, "cargo");
    // Each registry's folder is named after its host.
    for registry in fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten().flatten() {
        rename(&registry.path(), "crates");
    }
    flags
}

fn has_nightly() -> bool {
    let toolchains = command("rustup").args(["toolchain", "list"]).read().unwrap_or_default();
    let components = ["component", "list", "--installed", "--toolchain", "nightly"];
    toolchains.contains("nightly")
        && command("rustup").args(components).read().is_ok_and(|list| list.contains("rust-src"))
}

/// LLVM's objcopy, since the GNU one does not know BPF. rustup's toolchains carry a copy.
fn objcopy() -> Result<PathBuf> {
    let libraries = command("rustc").args(["--print", "target-libdir"]).read()?;
    let of_rust = Path::new(libraries.trim()).with_file_name("bin/rust-objcopy");
    [Path::new(LLVM_FOLDER).join("llvm-objcopy"), of_rust, "llvm-objcopy".into()]
        .into_iter()
        .find(|objcopy| works(command(objcopy).arg("--version")))
        .context("cannot find llvm-objcopy: install the `llvm` package")
}
