//! Picks the eBPF object to embed: the committed one, unless a fresh build is named.

use std::env;

fn main() -> Result<(), env::VarError> {
    println!("cargo::rerun-if-env-changed=KEYFENCE_BPF_OBJECT");
    let committed = env::var("CARGO_MANIFEST_DIR")? + "/../../../agent-ebpf/keyfence.bpf.o";
    let object = env::var("KEYFENCE_BPF_OBJECT").unwrap_or(committed);
    println!("cargo::rustc-env=EMBEDDED_BPF_OBJECT={object}");
    Ok(())
}
