//! Runs wrk, h2load and curl against one contender, and fails unless every reply was a success.
//!
//! The origin answers 200 to a request with the credential and 401 to any other.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use keyfence_tests::{Agent, Command};

use crate::stage::{CIPHER, HOST, MIB, PLACEHOLDER, SECRET, TUNNEL_HOST, run};

const LONGEST_RUN: Duration = Duration::from_secs(300);

pub struct Client<'a> {
    agent: &'a Agent,
    place: Place,
    host: &'static str,
    token: &'static str,
    is_slow: bool,
}

enum Place {
    Sandbox(String),
    /// On the host, with this port on loopback standing for the origin.
    Host(u16),
}

impl<'a> Client<'a> {
    pub fn inside(agent: &'a Agent, sandbox: &str) -> Self {
        Self {
            agent,
            place: Place::Sandbox(sandbox.into()),
            host: HOST,
            token: PLACEHOLDER,
            is_slow: false,
        }
    }

    pub fn outside(agent: &'a Agent, port: u16) -> Self {
        Self { agent, place: Place::Host(port), host: HOST, token: PLACEHOLDER, is_slow: false }
    }

    /// For where no proxy adds the credential.
    pub fn with_secret(self) -> Self {
        Self { token: SECRET, ..self }
    }

    /// For a proxy that would spend much of a one-second run on opening its connections.
    pub fn slow(self) -> Self {
        Self { is_slow: true, ..self }
    }

    pub fn uninspected(self) -> Self {
        Self { host: TUNNEL_HOST, ..self.with_secret() }
    }

    /// Makes one request, checks the cipher, and returns the seconds that it took.
    pub fn probe(&self) -> Result<f64> {
        let output = run(self.curl("/", "%{http_code} %{time_total}").arg("--verbose"))?;
        ensure!(output.stderr.contains(CIPHER), "the cipher is not {CIPHER}: {output}");
        figure(&output.stdout, "200 ").with_context(|| format!("that was no 200: {output}"))
    }

    /// In MiB/s.
    pub fn download(&self, path: &str, mebibytes: u64) -> Result<f64> {
        let output = run(self.curl(path, "%{http_code} %{size_download} %{time_total}"))?;
        let seconds = figure(&output.stdout, &format!("200 {} ", mebibytes * MIB));
        Ok(mebibytes as f64 / seconds.with_context(|| format!("not the whole file: {output}"))?)
    }

    /// Requests each second.
    pub fn wrk(&self, connections: u32, options: &[&str]) -> Result<f64> {
        let url = match self.place {
            Place::Sandbox(_) => format!("https://{}/", self.host),
            Place::Host(port) => format!("https://127.0.0.1:{port}/"),
        };
        let duration = if self.is_slow && connections > 1 { "-d3s" } else { "-d1s" };
        let wrk = self.command("wrk").args(["-t1", duration, "--timeout", "30s"]).args(options);
        let wrk = wrk.arg(format!("-c{connections}")).args(["-H", &format!("Host: {}", self.host)]);
        let output = run(wrk.arg(url))?;
        let is_clean = !["Non-2xx", "Socket errors"].iter().any(|bad| output.stdout.contains(bad));
        let rate = figure(&output.stdout, "Requests/sec:").filter(|rate| is_clean && *rate > 0.0);
        rate.with_context(|| format!("not every request succeeded: {output}"))
    }

    /// Requests each second.
    pub fn h2load(&self, options: &[&str]) -> Result<f64> {
        let mut h2load = self.command("h2load").args(options);
        if let Place::Host(port) = self.place {
            h2load = h2load.arg(format!("--connect-to=127.0.0.1:{port}"));
        }
        let h2load = h2load.args(["--groups=X25519", &format!("--tls13-ciphers={CIPHER}")]);
        let output = run(h2load.arg(format!("https://{}/", self.host)))?;
        let protocol = if options.contains(&"--h1") { "http/1.1" } else { "protocol: h2" };
        let signs = [" 0 failed, 0 errored, 0 timeout", " 0 3xx, 0 4xx, 0 5xx", CIPHER, protocol];
        let is_clean = signs.iter().all(|sign| output.stdout.contains(sign));
        let summary = output.stdout.lines().find(|line| line.starts_with("finished in"));
        let rate = summary.and_then(|line| figure(line, ", "));
        rate.filter(|rate| is_clean && *rate > 0.0)
            .with_context(|| format!("not every request succeeded: {output}"))
    }

    fn curl(&self, path: &str, report: &str) -> Command {
        let mut curl =
            self.command("curl").args(["-sS", "--http1.1", "-o", "/dev/null", "-w", report]);
        if let Place::Host(port) = self.place {
            curl = curl.args(["--connect-to", &format!("::127.0.0.1:{port}")]);
        }
        if matches!(self.place, Place::Host(_)) || self.host == TUNNEL_HOST {
            curl = curl.args(["--cacert", "origin-ca.pem"]);
        }
        curl.arg(format!("https://{}{path}", self.host))
    }

    fn command(&self, program: &str) -> Command {
        let env = match &self.place {
            Place::Sandbox(name) => self.agent.exec(name, ["env"]),
            Place::Host(_) => Command::new("env").current_dir(self.agent.workdir()),
        };
        env.args(["OPENSSL_CONF=openssl.cnf", &format!("/usr/bin/{program}")])
            .args(["-H", &format!("Authorization: Bearer {}", self.token)])
            .timeout(LONGEST_RUN)
    }
}

/// The number that follows `label`.
fn figure(text: &str, label: &str) -> Option<f64> {
    text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}
