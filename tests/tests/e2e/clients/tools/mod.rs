//! Everyday tools, unchanged and with no proxy settings, and the terminal that they run in.

mod agents;
mod asking;
mod browser;
mod clouds;
mod debuggers;
mod first_day;
mod http;
mod installs;
mod learning;
mod models;
mod other_agents;
mod packages;
mod private_registries;
mod registries;
mod resolvers;
mod shell;
mod streams;
pub mod tmux;
mod top;
mod trust;

use keyfence_tests::tools_folder;

/// The path of something that `cargo xtask setup` installed.
fn tool(path: &str) -> String {
    tools_folder().join(path).display().to_string()
}
