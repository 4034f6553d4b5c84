//! Keyfence runs an untrusted program so that it can use credentials but never hold them.

mod accounts;
mod api;
mod cli;
mod config;
mod daemon;
mod oci;
mod paths;

use std::{os::unix::ffi::OsStrExt, process::ExitCode};

use keyfence_sandbox::{init, launch::INIT_ARGUMENT};

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|first| first.as_bytes() == INIT_ARGUMENT.to_bytes())
    {
        return init::main();
    }
    cli::main()
}
