//! The hooks. If createRuntime fails, the runtime does not start the container.

use std::{io, path::PathBuf};

use anyhow::{Context, Result};
use keyfence_api::{Ended, Launched, NewContainer, Paths};
use keyfence_cli::report_launch;
use keyfence_sandbox::Container;
use serde::Deserialize;

use super::{bundle::Order, spec::Config};

/// As engines shorten them.
const SHORT_ID: usize = 12;

/// What a runtime tells its hooks.
#[derive(Deserialize)]
pub struct State {
    id: String,
    status: String,
    #[serde(default)]
    pid: i32,
    pub bundle: PathBuf,
}

pub fn run(paths: &Paths) -> Result<()> {
    let state: State = serde_json::from_reader(io::stdin())
        .context("standard input is not a container's state")?;
    let order = Order::read(&state.bundle)
        .context("the bundle was not prepared with `keyfence oci prepare`")?;
    let client = order.client(paths);
    if state.status == "stopped" {
        // The agent sees the end for itself, or the next one will. This only waits for the clean-up.
        if let Ok(Some(sandbox)) = order.find_sandbox(paths, &state.id) {
            let _ = client.delete::<Ended>(&format!("/sandboxes/{}", sandbox.id));
        }
        return Ok(());
    }

    // An engine, or a host::person, may have edited the config since it was prepared.
    let config = Config::read(&state.bundle)?;
    config.check(&state.bundle, paths)?;
    let command = config.confined_command()?;
    let root = config.root(&state.bundle)?;
    let Order { mut access, writable, readable, .. } = order;
    let is_digest = state.id.len() > 32 && state.id.bytes().all(|byte| byte.is_ascii_hexdigit());
    access.name.get_or_insert_with(|| {
        state.id.chars().take(if is_digest { SHORT_ID } else { 63 }).collect()
    });
    let new = NewContainer {
        access,
        container_id: state.id,
        command,
        visible: config
            .bound_paths(&state.bundle)
            .map(|(source, _)| source)
            .chain(root.canonicalize())
            .collect(),
        container: Container { pid: state.pid, root, user: config.user(), writable, readable },
    };
    report_launch(&client.post::<Launched>("/containers", &new)?, true);
    Ok(())
}
