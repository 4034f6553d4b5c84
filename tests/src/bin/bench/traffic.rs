//! The measures of requests and bytes through each proxy.

use anyhow::Result;

use crate::Effort;
use crate::load::Client;
use crate::row::Target::AtLeast;
use crate::row::{Row, Series, interleave};
use crate::stage::{Stage, Via, rules_policy, tunnel_policy};

const DOWNLOAD_MIB: u64 = 256;

pub fn one(effort: Effort) -> Result<Vec<Row>> {
    let series = compare(Stage::new()?, effort, |client| client.wrk(1, &[]))?;
    Ok(vec![against_nginx("1 connection", "requests/s", series).target(AtLeast(1.0))])
}

pub fn many(effort: Effort) -> Result<Vec<Row>> {
    let series = compare(Stage::new()?, effort, |client| client.wrk(32, &[]))?;
    Ok(vec![against_nginx("32 connections", "requests/s", series).target(AtLeast(1.1))])
}

/// Not with wrk, which resumes sessions where the server lets it.
pub fn handshakes(effort: Effort) -> Result<Vec<Row>> {
    let open = |client: &Client, count: f64| {
        client.h2load(&["--h1", "-c8", "-H", "Connection: close", &format!("-n{count:.0}")])
    };
    // A timed run of h2load may never end if it reconnects, so a short one finds a second's worth.
    let second = |client: &Client| open(client, open(client, 32.0)?.max(32.0));
    let series = compare(Stage::new()?, effort, second)?;
    Ok(vec![against_nginx("New TLS connections", "connections/s", series).target(AtLeast(1.0))])
}

pub fn http2(effort: Effort) -> Result<Vec<Row>> {
    // As a reverse proxy, mitmproxy 8 does not offer HTTP/2.
    let mut field = field(effort);
    field.retain(|via| *via != Via::Mitmproxy);
    let load = |client: &Client| client.h2load(&["-c4", "-m8", "-D1"]);
    let series = compare_among(&field, Stage::new()?, effort, load)?;
    Ok(vec![against_nginx("HTTP/2, 4 connections of 8 streams", "requests/s", series)])
}

pub fn download(effort: Effort) -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let path = stage.serve_file("large", DOWNLOAD_MIB, DOWNLOAD_MIB)?;
    let series = compare(stage, effort, |client| client.download(&path, DOWNLOAD_MIB))?;
    Ok(vec![against_nginx("Large download", "MiB/s", series).target(AtLeast(1.0))])
}

pub fn tunnel(effort: Effort) -> Result<Vec<Row>> {
    let mut stage = Stage::new()?;
    stage.start(Via::Haproxy)?;
    let path = stage.serve_file("large", DOWNLOAD_MIB, DOWNLOAD_MIB)?;
    let clients = [
        (Via::Direct, Client::outside(&stage.agent, stage.ports.direct)),
        (Via::Haproxy, Client::outside(&stage.agent, stage.ports.haproxy_tunnel)),
        (Via::Keyfence, stage.sandbox("load", Some(&tunnel_policy()))?),
    ];
    let clients = clients.map(|(via, client)| (via.name(), client.uninspected()));
    let series = race(&stage, effort, &clients, |client| client.download(&path, DOWNLOAD_MIB))?;
    let row = Row::new("Uninspected download", "MiB/s", series);
    Ok(vec![row.against(Via::Haproxy.name()).target(AtLeast(1.0))])
}

pub fn rules(effort: Effort) -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    stage.agent.work_file("paths.lua", include_str!("files/paths.lua"));
    let clients = [
        ("10 rules", stage.sandbox("few", Some(&rules_policy(10, 0)))?),
        ("1,000 rules", stage.sandbox("many", Some(&rules_policy(1000, 0)))?),
    ];
    let row = |label, options: &[&str]| {
        let series = race(&stage, effort, &clients, |client| client.wrk(32, options))?;
        Ok(Row::new(label, "requests/s", series).against("10 rules").target(AtLeast(0.9)))
    };
    [row("Many rules, one path", &[]), row("Many rules, no path twice", &["-s", "paths.lua"])]
        .into_iter()
        .collect()
}

fn against_nginx(label: &str, unit: &'static str, series: Vec<Series>) -> Row {
    Row::new(label, unit, series).against(Via::Nginx.name())
}

fn field(effort: Effort) -> Vec<Via> {
    use Via::{Direct, Haproxy, Keyfence, Mitmproxy, Nginx};
    effort.pick(vec![Nginx, Haproxy, Keyfence], vec![Direct, Nginx, Haproxy, Mitmproxy, Keyfence])
}

/// Puts the same load on each proxy that ends TLS and adds the credential.
fn compare(
    stage: Stage,
    effort: Effort,
    load: impl Fn(&Client) -> Result<f64>,
) -> Result<Vec<Series>> {
    compare_among(&field(effort), stage, effort, load)
}

fn compare_among(
    field: &[Via],
    mut stage: Stage,
    effort: Effort,
    load: impl Fn(&Client) -> Result<f64>,
) -> Result<Vec<Series>> {
    let ports = field.iter().map(|via| stage.start(*via)).collect::<Result<Vec<_>>>()?;
    let mut clients = Vec::new();
    for (via, port) in field.iter().zip(ports) {
        let client = match port {
            Some(port) if *via == Via::Direct => Client::outside(&stage.agent, port).with_secret(),
            Some(port) if *via == Via::Mitmproxy => Client::outside(&stage.agent, port).slow(),
            Some(port) => Client::outside(&stage.agent, port),
            None => stage.sandbox("load", None)?,
        };
        clients.push((via.name(), client));
    }
    race(&stage, effort, &clients, load)
}

fn race(
    stage: &Stage,
    effort: Effort,
    clients: &[(&str, Client)],
    load: impl Fn(&Client) -> Result<f64>,
) -> Result<Vec<Series>> {
    interleave(1, clients, Client::probe)?;
    let series = interleave(effort.pick(5, 21), clients, load)?;
    stage.check_audit()?;
    Ok(series)
}
