//! `keyfence status`.

use anyhow::Result;
use keyfence_api::Status;

use super::{client::Client, output::Output};

pub fn run(client: &Client, output: Output) -> Result<()> {
    output.print(&client.get("/status")?, |status: &Status| {
        let Status { version, pid, sandboxes, providers, .. } = status;
        let global = if status.global_policy { "A global policy is in force." } else { "" };
        format!("The agent is running (version {version}, pid {pid}).\nSandboxes: {sandboxes}\nProviders: {providers}\n{global}")
    })
}
