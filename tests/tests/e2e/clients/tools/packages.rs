//! Package managers, each with its built-in profile.

use std::fs;

use keyfence_tests::{Agent, requires_clients};

use super::{registries, tool};
use crate::daily::start_offline;
use crate::support::SECRET;

#[test]
fn pip_and_uv_install_from_pypi() {
    let (python, uv) = (tool("python/bin/python3"), tool("python/bin/uv"));
    requires_clients!(root, python, uv);
    let pypi = registries::pypi();
    let agent = start_offline(Agent::builder().upstream(&pypi));
    // Where uv's own installer puts it.
    let home = agent.folder().join("home");
    fs::create_dir_all(home.join(".local/bin")).unwrap();
    fs::copy(uv, home.join(".local/bin/uv")).unwrap();

    for installer in [format!("{python} -m pip"), "uv pip".into()] {
        let script =
            format!("cd && {installer} install --target . greeting && python3 -m greeting");
        let options = ["--provider", "pypi", "--env", "PIP_CONFIG_FILE=/dev/null", "--read"];
        let run =
            agent.sandbox(options.into_iter().chain([&*tool("python")]), ["sh", "-c", &script]);
        run.env("HOME", &home).run().success().stdout_has("hello from pypi").never_shows("refused");
    }
}

#[test]
fn npm_installs_a_private_scoped_package() {
    requires_clients!(root, "npm");
    let registry = registries::npm();
    let agent = start_offline(Agent::builder().upstream(&registry));
    let create = ["provider", "create", "--type", "npm", "--name", "npm", "--no-verify"];
    agent.keyfence(create).arg("--from-existing").env("NPM_TOKEN", SECRET).run().success();

    let script = format!("{} && node -r @demo/greeting -e 0", registries::NPM_INSTALL);
    let output = agent.sandbox(["--provider", "npm"], ["sh", "-c", &script]).run().success();
    output.stdout_has("hello from npm").stdout_has("0 vulnerabilities").never_shows("refused");
    assert!(registry.requests().iter().all(|request| request.mentions(SECRET)));
}

#[test]
fn cargo_fetches_from_a_sparse_registry() {
    requires_clients!(root, "/usr/bin/cargo");
    let crates = registries::crates();
    let agent = start_offline(Agent::builder().upstream(&crates));
    let script =
        "cd && cargo new -q --vcs none app && cd app && cargo add greeting && cargo fetch &&
        cat ~/.cargo/registry/src/*/greeting-1.0.0/src/lib.rs";
    let output = agent.sandbox(["--provider", "cargo"], ["sh", "-c", script]).run().success();
    output.stdout_has("hello from crates.io").never_shows("refused");
}
