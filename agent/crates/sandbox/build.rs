//! Builds `enter/main.rs` as a static executable to embed. Cargo cannot link one target of a package
//! statically and the others not.

use std::{env, error::Error, fs, path::Path, process::Command};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=enter/main.rs");
    let output = Path::new(&env::var("OUT_DIR")?).join("enter");
    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc
        .args(["enter/main.rs", "--edition=2024", "--target", &env::var("TARGET")?, "-o"])
        .arg(&output);
    rustc.args([
        "-Copt-level=s",
        "-Cpanic=abort",
        "-Cstrip=symbols",
        "-Ctarget-feature=+crt-static",
    ]);
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    if !rustc.status()?.success() {
        // Only containers need it, and `keyfence oci` then refuses with the reason.
        println!(
            "cargo::warning=no container support: static linking failed (is static glibc installed?)"
        );
        fs::write(output, [])?;
    }
    Ok(())
}
