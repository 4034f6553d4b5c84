//! Carries connections from the host's loopback into a sandbox.

use std::{
    io::{self, BufRead, BufReader},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::Stdio,
    thread,
};

use anyhow::{Context, Result, ensure};
use keyfence_api::Sandbox;
use keyfence_sandbox::protocol::Request;

use super::values::Ports;
use crate::{
    output::{notice, say},
    session::{self, background, connect},
};

/// A port of the host's, held for a sandbox.
pub struct Forward {
    listener: TcpListener,
    inside: u16,
}

impl Forward {
    pub fn bind(Ports { local, inside }: Ports) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, local));
        Ok(Self {
            listener: listener.with_context(|| format!("cannot listen on port {local}"))?,
            inside,
        })
    }

    pub fn describe(&self) -> Result<String> {
        Ok(format!(
            "Forwarding {} to port {} in the sandbox",
            self.listener.local_addr()?,
            self.inside
        ))
    }

    /// Serves it for as long as we run. A connection that finds nothing listening goes to `failed`.
    pub fn start(self, socket: PathBuf, failed: fn(anyhow::Error)) -> Result<()> {
        background::thread(move || {
            for client in self.listener.incoming().flatten() {
                let socket = socket.clone();
                thread::spawn(move || relay(&socket, self.inside, &client).map_err(failed));
            }
        })
    }

    /// Hands it to a process that ends with the sandbox.
    pub fn detach(self, sandbox: &Sandbox) -> Result<()> {
        let ports = format!("{}:{}", self.listener.local_addr()?.port(), self.inside);
        drop(self);
        let mut forward = background::ourselves(["sandbox", "forward", &sandbox.id, &ports]);
        let mut forward = forward.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
        let said = forward.stdout.take().and_then(|output| BufReader::new(output).lines().next());
        ensure!(said.is_some(), "cannot forward {ports}");
        Ok(())
    }
}

/// `sandbox forward`: until we are interrupted or the sandbox ends.
pub fn forward(socket: &Path, ports: Ports) -> Result<()> {
    let forward = Forward::bind(ports)?;
    // A connection that asks nothing closes when the sandbox ends.
    let lifeline = connect(socket)?;
    say!("{}. Press Ctrl-C to stop.", forward.describe()?);
    forward.start(socket.to_owned(), |error| notice(format_args!("{error:#}")))?;
    let _ = lifeline.receive::<()>();
    notice("the sandbox has ended");
    Ok(())
}

pub fn relay(socket: &Path, port: u16, client: &TcpStream) -> Result<()> {
    let server = TcpStream::from(session::open(socket, &Request::Connect(port))?);
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = to.set_nodelay(true);
        let how =
            if io::copy(&mut from, &mut to).is_ok() { Shutdown::Write } else { Shutdown::Both };
        let _ = to.shutdown(how);
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(client, &server));
        copy(&server, client);
    });
    Ok(())
}
