//! Ties the executable to the system's libraries.
//!
//! Tools such as direnv put a project's folders on `LD_LIBRARY_PATH`, and a sandbox can write those. The
//! loader looks at `DT_RPATH` first.

use std::{collections::BTreeSet, env, path::PathBuf, process::Command};

const LIBRARIES: [&str; 3] = ["libc.so.6", "libgcc_s.so.1", "libstdc++.so.6"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let compiler = env::var("RUSTC_LINKER").unwrap_or_else(|_| "cc".to_owned());
    let folder_of = |library: &&str| {
        let found =
            Command::new(&compiler).arg(format!("-print-file-name={library}")).output().ok()?;
        let file = PathBuf::from(String::from_utf8(found.stdout).ok()?.trim());
        Some(file.canonicalize().ok().filter(|_| file.is_absolute())?.parent()?.to_owned())
    };
    for folder in BTreeSet::from_iter(LIBRARIES.iter().filter_map(folder_of)) {
        println!("cargo::rustc-link-arg-bins=-Wl,--disable-new-dtags,-rpath,{}", folder.display());
    }
}
