//! The origin and the proxies that Keyfence is compared with, all on loopback.

use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;

use anyhow::{Result, ensure};
use keyfence_tests::{Authority, Command, Running, eventually};
use nix::sys::signal::Signal;

use crate::stage::{CIPHER, HOST, SECRET, TUNNEL_HOST};

#[derive(Clone, Copy)]
pub struct Ports {
    /// The origin as proxies reach it.
    pub origin: u16,
    /// The origin with HTTP/2 as well.
    pub direct: u16,
    pub nginx: u16,
    pub haproxy: u16,
    pub haproxy_tunnel: u16,
    pub mitmproxy: u16,
}

impl Ports {
    pub fn free() -> Result<Self> {
        // Held until all are chosen, so that they differ.
        let mut held = Vec::new();
        let mut next = || -> Result<u16> {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            let port = listener.local_addr()?.port();
            held.push(listener);
            Ok(port)
        };
        Ok(Self {
            origin: next()?,
            direct: next()?,
            nginx: next()?,
            haproxy: next()?,
            haproxy_tunnel: next()?,
            mitmproxy: next()?,
        })
    }
}

/// Dropping it asks the server to stop, since a killed nginx would leave its workers behind.
pub struct Server(Option<Running>);

impl Server {
    /// Also writes the certificate that all the other servers present.
    pub fn origin(folder: &Path, ports: Ports) -> Result<Self> {
        write_certificate(folder)?;
        let site = fill(include_str!("files/origin.site"), ports, ports.direct);
        Self::any_nginx(folder, "origin", 1, &site, ports.direct)
    }

    /// `git http-backend` behind nginx, for what is in `repositories`.
    pub fn git(folder: &Path, ports: Ports) -> Result<[Self; 2]> {
        write_certificate(folder)?;
        let backend =
            Command::new("sh").args(["-c", "umask 0; exec fcgiwrap -s unix:backend.sock"]);
        let backend = Self(Some(backend.current_dir(folder).spawn()));
        eventually("fcgiwrap listens", || folder.join("backend.sock").exists());
        let site = fill(include_str!("files/git.site"), ports, ports.direct);
        let site = site.replace("@folder@", &folder.display().to_string());
        Ok([Self::any_nginx(folder, "git", 1, &site, ports.direct)?, backend])
    }

    pub fn nginx(folder: &Path, ports: Ports) -> Result<Self> {
        let site = fill(include_str!("files/nginx.site"), ports, ports.nginx);
        Self::any_nginx(folder, "nginx", 2, &site, ports.nginx)
    }

    pub fn haproxy(folder: &Path, ports: Ports) -> Result<Self> {
        let config = fill(include_str!("files/haproxy.cfg"), ports, ports.haproxy);
        fs::write(folder.join("haproxy.cfg"), config)?;
        let haproxy = Command::new("haproxy").args(["-db", "-f", "haproxy.cfg"]);
        Self::start(haproxy.current_dir(folder), ports.haproxy)
    }

    pub fn mitmproxy(folder: &Path, ports: Ports) -> Result<Self> {
        let settings = [
            "confdir=mitmproxy".into(),
            "ssl_verify_upstream_trusted_ca=upstream-ca.pem".into(),
            "stream_large_bodies=1m".into(),
            format!("modify_headers=/~q/Authorization/Bearer {SECRET}"),
        ];
        let mitmdump = Command::new("mitmdump")
            .args(["--quiet", "--certs", "server.pem", "--listen-host", "127.0.0.1"])
            .args(["--listen-port", &ports.mitmproxy.to_string()])
            .args(["--mode", &format!("reverse:https://127.0.0.1:{}", ports.origin)])
            .args(settings.iter().flat_map(|setting| ["--set", setting]));
        Self::start(mitmdump.current_dir(folder), ports.mitmproxy)
    }

    fn any_nginx(folder: &Path, name: &str, workers: u8, site: &str, port: u16) -> Result<Self> {
        let config = include_str!("files/nginx.conf")
            .replace("@name@", name)
            .replace("@workers@", &workers.to_string())
            .replace("@cipher@", CIPHER);
        let file = folder.join(format!("{name}.conf"));
        fs::write(&file, config)?;
        fs::write(file.with_extension("site"), site)?;
        let nginx = Command::new("nginx").args(["-e", "stderr", "-p"]).arg(folder);
        Self::start(nginx.arg("-c").arg(file), port)
    }

    fn start(command: Command, port: u16) -> Result<Self> {
        let mut server = command.clone().spawn();
        eventually(&format!("`{command}` listens"), || {
            !server.is_running() || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
        });
        ensure!(server.is_running(), "`{command}` ended: {}", server.stderr());
        Ok(Self(Some(server)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(mut server) = self.0.take_if(Running::is_running) {
            server.signal(Signal::SIGTERM);
            server.wait();
        }
    }
}

fn write_certificate(folder: &Path) -> Result<()> {
    let names = [HOST, TUNNEL_HOST, "127.0.0.1"].map(String::from);
    let (certificate, key) = Authority::trusted().issue(&names, -1..30)?;
    let pem = [certificate.to_pem()?, key.private_key_to_pem_pkcs8()?].concat();
    fs::write(folder.join("server.pem"), pem)?;
    Ok(())
}

fn fill(template: &str, ports: Ports, port: u16) -> String {
    template
        .replace("@port@", &port.to_string())
        .replace("@origin@", &ports.origin.to_string())
        .replace("@tunnel@", &ports.haproxy_tunnel.to_string())
        .replace("@host@", HOST)
        .replace("@secret@", SECRET)
        .replace("@cipher@", CIPHER)
}
