//! `keyfence agent`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Args;
use keyfence_api::Paths;
use keyfence_daemon::Config;
use keyfence_proxy::ConnectTo;

/// The flags add to what the config file says.
#[derive(Args)]
#[command(after_help = "\
Example:
  keyfence agent --connect-to git.corp.example:443:10.0.0.7:443 --upstream-ca corp-ca.pem")]
pub struct Options {
    /// Reach HOST:PORT at ADDR:PORT instead. The certificate must still be HOST's
    #[arg(long, value_name = "HOST:PORT:ADDR:PORT")]
    connect_to: Vec<ConnectTo>,
    /// Also trust the certificates in this PEM file upstream
    #[arg(long, value_name = "FILE")]
    upstream_ca: Vec<PathBuf>,
    /// Send everything through this HTTP proxy
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,
    /// Domains, addresses and ranges to reach without the proxy
    #[arg(long, value_name = "LIST")]
    no_proxy: Vec<String>,
    /// Leave the caller's session, as an agent started on demand does
    #[arg(long, hide = true)]
    on_demand: bool,
}

impl Options {
    pub fn run(self, paths: Paths) -> Result<ExitCode> {
        keyfence_sandbox::sys::close_inherited();
        if self.on_demand {
            nix::unistd::setsid()?;
        }
        let mut config = Config::load(&paths)?;
        config.connect_to.splice(..0, self.connect_to);
        config.upstream_ca.extend(self.upstream_ca);
        config.no_proxy.extend(self.no_proxy);
        config.proxy = self.proxy.map(Into::into).or(config.proxy);
        keyfence_daemon::run(paths, config)
    }
}
