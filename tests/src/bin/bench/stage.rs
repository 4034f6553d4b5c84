//! What one measure runs on: a new agent with a provider, the origin, and the peers it asks for.

use std::fs::{self, File};
use std::io::Write;

use anyhow::{Context, Result, ensure};
use keyfence_tests::{Agent, Authority, Command, Output, Route};
use serde_json::{Value, json};

use crate::load::Client;
use crate::row::KEYFENCE;
use crate::servers::{Ports, Server};

pub const HOST: &str = "api.test";
/// The same origin, under a name that is not inspected.
pub const TUNNEL_HOST: &str = "tunnel.test";
pub const SECRET: &str = "bench-5d1c0e7a94b3f2688c41d7e0a9b35f62";
pub const PLACEHOLDER: &str = "openshell:resolve:env:API_TOKEN";
pub const CIPHER: &str = "TLS_AES_128_GCM_SHA256";
pub const PROVIDER: &str = "api";
pub const PYTHON: &str = "/usr/bin/python3";
pub const MIB: u64 = 1 << 20;

const CLIENTS: [&str; 4] = ["/usr/bin/curl", "/usr/bin/wrk", "/usr/bin/h2load", PYTHON];
/// The defaults would refuse 10,000 connections, and could drop events on a fast machine.
const CONFIG: &str = "limits: {connections: 16384}\naudit: {events_per_second: 10000000}";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Direct,
    Nginx,
    Haproxy,
    Mitmproxy,
    Keyfence,
}

impl Via {
    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Nginx => "nginx",
            Self::Haproxy => "HAProxy",
            Self::Mitmproxy => "mitmproxy",
            Self::Keyfence => KEYFENCE,
        }
    }
}

pub struct Stage {
    /// First, so that they stop before the agent's folder goes.
    servers: Vec<Server>,
    pub ports: Ports,
    pub agent: Agent,
}

impl Stage {
    pub fn new() -> Result<Self> {
        let ports = Ports::free()?;
        let route = |host: &str| Route { host: host.into(), port: 443, local_port: ports.origin };
        let agent = Agent::builder().upstream(&route(HOST)).upstream(&route(TUNNEL_HOST));
        let agent = agent.config(CONFIG).start();
        let profile = json!({
            "id": PROVIDER,
            "credentials": [
                {"name": "token", "env_vars": ["API_TOKEN"], "auth": {"style": "bearer"}},
            ],
            "endpoints": [{"host": HOST, "port": 443, "protocol": "rest", "access": "read-only"}],
            "binaries": CLIENTS,
        });
        agent.register_profile(&profile.to_string());
        let create = agent.keyfence(["provider", "create", "--type", PROVIDER, "--name", PROVIDER]);
        run(create.args(["--no-verify", "--credential", &format!("API_TOKEN={SECRET}")]))?;
        // wrk has no option for this.
        let openssl = format!(
            "openssl_conf = init\n[init]\nssl_conf = ssl\n[ssl]\nsystem_default = tls\n\
             [tls]\nCiphersuites = {CIPHER}\nGroups = X25519\n"
        );
        agent.work_file("openssl.cnf", openssl);
        agent.work_file("origin-ca.pem", Authority::trusted().pem());
        Ok(Self { servers: vec![Server::origin(agent.folder(), ports)?], ports, agent })
    }

    /// Starts the peer, if there is one, and returns its port. Keyfence has none.
    pub fn start(&mut self, via: Via) -> Result<Option<u16>> {
        let (folder, ports) = (self.agent.folder(), self.ports);
        let (server, port) = match via {
            Via::Keyfence => return Ok(None),
            Via::Direct => return Ok(Some(ports.direct)),
            Via::Nginx => (Server::nginx(folder, ports)?, ports.nginx),
            Via::Haproxy => (Server::haproxy(folder, ports)?, ports.haproxy),
            Via::Mitmproxy => (Server::mitmproxy(folder, ports)?, ports.mitmproxy),
        };
        self.servers.push(server);
        Ok(Some(port))
    }

    /// Starts an idle sandbox with the provider, and returns a client that runs in it.
    pub fn sandbox(&self, name: &str, policy: Option<&Value>) -> Result<Client<'_>> {
        let file = policy.map(|policy| self.agent.file("policy.json", policy.to_string()));
        let policy = file.iter().flat_map(|file| ["--policy", file, "--prove", "off"]);
        let options = ["--name", name, "--provider", PROVIDER, "--detach"];
        run(self.agent.sandbox(options.into_iter().chain(policy), ["sleep", "3600"]))?;
        Ok(Client::inside(&self.agent, name))
    }

    /// Has the origin serve `/files/NAME`. Only the first `random` MiB take up space on disk.
    pub fn serve_file(&self, name: &str, random: u64, mebibytes: u64) -> Result<String> {
        let folder = self.agent.folder().join("files");
        fs::create_dir_all(&folder)?;
        let mut file = File::create(folder.join(name))?;
        // Zeros would flatter the search for secrets in replies.
        let mut block = vec![0; MIB as usize];
        boring::rand::rand_bytes(&mut block)?;
        (0..random).try_for_each(|_| file.write_all(&block))?;
        file.set_len(mebibytes * MIB)?;
        file.sync_all()?;
        run(Command::new("chmod").args(["-R", "a+rX"]).arg(folder))?;
        Ok(format!("/files/{name}"))
    }

    /// The sum of the metrics whose name and labels have all these parts.
    pub fn metric(&self, parts: &[&str]) -> Result<f64> {
        let metrics = run(self.agent.keyfence(["metrics"]))?.stdout;
        let lines = metrics.lines().filter(|line| !line.starts_with('#'));
        lines
            .filter(|line| parts.iter().all(|part| line.contains(part)))
            .map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum::<Option<f64>>()
            .context("a metric is not a number")
    }

    /// Checks that the agent decided on the traffic, refused none of it, and logged all of it.
    pub fn check_audit(&self) -> Result<()> {
        ensure!(self.metric(&["decisions_total", "allowed"])? > 0.0, "nothing was decided");
        // Not connections: wrk begins by opening one and sending nothing, which is refused.
        let denied = self.metric(&["decisions_total", "request", "denied"])?;
        ensure!(denied == 0.0, "the agent refused {denied} requests");
        let lost = self.metric(&["audit_events_lost_total"])?;
        ensure!(lost == 0.0, "the audit log lost {lost} events");
        Ok(())
    }
}

pub fn run(command: Command) -> Result<Output> {
    let output = command.run();
    ensure!(output.status.success(), "{output}");
    Ok(output)
}

pub fn tunnel_policy() -> Value {
    policy(json!({"host": TUNNEL_HOST, "port": 443, "protocol": "tcp"}))
}

/// Rules that all apply to the endpoint and the programs under load. One in ten is a deny rule.
/// Policies of different `edition`s share no rule.
pub fn rules_policy(count: usize, edition: usize) -> Value {
    let rule = |n| json!({"method": "GET", "path": format!("/v{edition}/projects/{n}/*/files/**")});
    let (denied, allowed): (Vec<_>, Vec<_>) = (0..count).partition(|n| n % 10 == 0);
    policy(json!({
        "host": HOST,
        "port": 443,
        "protocol": "rest",
        "rules": Vec::from_iter(allowed.into_iter().map(|n| json!({"allow": rule(n)}))),
        "deny_rules": Vec::from_iter(denied.into_iter().map(rule)),
    }))
}

fn policy(endpoint: Value) -> Value {
    let entry = json!({"endpoints": [endpoint], "binaries": CLIENTS});
    json!({"version": 1, "network_policies": {"bench": entry}})
}
