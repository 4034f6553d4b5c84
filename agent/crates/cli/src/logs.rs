//! `keyfence logs`.

use anyhow::Result;
use clap::Args;
use jiff::{Span, Timestamp, Zoned, civil::DateTime, tz::TimeZone};
use keyfence_api::Sandbox;
use keyfence_audit::readable;

use super::{
    client::{Client, segment},
    host::homes::{KeptHome, short_name},
    launch::Place,
    output::{Format, Output, say},
};

#[derive(Args)]
#[command(
    after_help = "Examples:\n  keyfence logs dev --follow\n  keyfence logs dev --denied --since 10m"
)]
pub struct Options {
    /// A sandbox, running or ended
    sandbox: Option<String>,
    /// The agent's own log instead: providers, refreshes and global changes (root only)
    #[arg(long, conflicts_with = "sandbox")]
    agent: bool,
    /// Go on printing until the sandbox ends
    #[arg(long, short, alias = "tail")]
    follow: bool,
    /// Start at a time, or that long ago, such as 10m or 2h
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    since: Option<Timestamp>,
    /// Only what was refused
    #[arg(long)]
    denied: bool,
    #[command(flatten)]
    output: Output,
}

/// When none is named or running, the one that is meant is this project's last.
fn subject(client: &Client, named: Option<String>) -> Result<String> {
    let of_project = || {
        let place = Place::here()
            .ok()
            .filter(|place| KeptHome::of(&place.project, place.user(None)).exists())?;
        client
            .get::<Vec<Sandbox>>("/sandboxes")
            .ok()?
            .is_empty()
            .then(|| short_name(&place.project))
    };
    client.sandbox_route(named.or_else(of_project))
}

impl Options {
    pub fn run(self, client: &Client) -> Result<()> {
        let subject = if self.agent { String::new() } else { subject(client, self.sandbox)? };
        let since = self
            .since
            .map(|since| format!("&since={}", segment(&since.to_string())))
            .unwrap_or_default();
        let route = format!("{subject}/logs?follow={}&denied={}{since}", self.follow, self.denied);
        client.lines(&route, |line| match self.output.output {
            Format::Json => say!("{line}"),
            Format::Text => say!("{}", readable(line)),
        })
    }
}

fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let ago = || Zoned::now().checked_sub(text.parse::<Span>().ok()?).ok();
    let local = || text.parse::<DateTime>().ok()?.to_zoned(TimeZone::system()).ok();
    let found = text.parse().ok().or_else(|| Some(ago().or_else(local)?.timestamp()));
    found.ok_or("give a span such as 10m, or a time such as 2027-01-15T08:00")
}
