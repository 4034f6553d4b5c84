//! Development tasks. Each installs what it needs, so a fresh machine needs only Rust.

mod bench;
mod cargo;
mod ebpf;
mod lint;
mod package;
mod removals;
mod setup;
mod shell;
mod test;

use std::env;
use std::process::ExitCode;

use anyhow::{Result, bail};

const USAGE: &str = "\
Usage: cargo xtask TASK

  demo                    Run the agent against a local stand-in for GitHub
  check                   Run the lints and the unit tests
  test                    Run the lints and the unit, end-to-end and VM tests
  lint                    Run only the lints
  e2e [FILTER]            Run only the end-to-end tests, on this kernel
  engines [docker|cluster [TEST]]
                          Run the tests that need a real Docker or a real Kubernetes
  vm-test [--kernel FILE|6.1|6.12]... [FILTER]...
                          Run the end-to-end tests in QEMU
  removals [NAME]...      Take out each security mechanism in a copy, and see its tests fail
  build-ebpf [--check]    Rebuild the committed eBPF object, or check that it is current
  bench [--quick] [--write] [MEASURE]...
                          Measure the release binary beside nginx, HAProxy and mitmproxy
  package                 Build a .deb and a tarball into target/package
  image                   Build the DaemonSet's image into target/package
  install-test [OPTION]...
                          Install the last commit with `cargo install`, and run the main job
  setup                   Install the packages that the tests need";

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    match run(&Vec::from_iter(arguments.iter().map(String::as_str))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["demo"] => test::demo(),
        ["check"] => test::check(),
        ["test"] => test::all(),
        ["lint"] => setup::everything().and_then(|()| lint::all(&cargo::Workspace::default())),
        ["e2e", filter @ ..] => test::on_host(filter),
        ["engines", options @ ..] => test::under_engines(options),
        ["vm-test", options @ ..] => test::in_machines(options),
        ["removals", names @ ..] => removals::run(names),
        ["build-ebpf"] => ebpf::update(),
        ["build-ebpf", "--check"] => ebpf::check().map(drop),
        ["bench", options @ ..] => bench::run(options),
        ["package"] => package::build(),
        ["image"] => package::image(),
        ["install-test", options @ ..] => package::install_test(options),
        ["setup"] => setup::everything(),
        [] | ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("there is no task `{}`\n\n{USAGE}", arguments.join(" ")),
    }
}
