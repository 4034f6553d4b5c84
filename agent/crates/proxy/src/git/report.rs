//! Refuses a push in git's own words, which it prints as `! [remote rejected] main (keyfence: ...)`.

use std::io;

use gix_packetline::{
    Channel,
    blocking_io::encode::{band_to_write, flush_to_write, text_to_write},
};
use keyfence_policy::Denial;

use super::commands::Commands;

/// What fits a packet of the smaller side band.
const BAND_BYTES: usize = 995;
/// A command for hundreds of refs is of no use on a terminal.
const LONGEST_REMEDY: usize = 2000;

/// There is none if the client asked for none.
pub fn rejection(commands: &Commands, denial: &Denial, sandbox: &str) -> Option<Vec<u8>> {
    let is_wanted = commands.asks_for("report-status") || commands.asks_for("report-status-v2");
    is_wanted.then(|| write(commands, denial, sandbox).ok()).flatten()
}

fn write(commands: &Commands, denial: &Denial, sandbox: &str) -> io::Result<Vec<u8>> {
    let advice = match denial.remedy(sandbox).filter(|remedy| remedy.len() <= LONGEST_REMEDY) {
        Some(remedy) => format!("; to allow it, run outside the sandbox: {remedy}"),
        None if denial.by_deny_rule() => "; use another branch, or change that rule".to_owned(),
        None => String::new(),
    };
    let mut report = Vec::new();
    text_to_write(b"unpack ok", &mut report)?;
    for name in commands.updates.iter().map(|update| &update.name) {
        let line = match denial.git_ref() {
            Some(culprit) if culprit != name => {
                format!("ng {name} keyfence: another ref of this push is refused")
            }
            _ => format!("ng {name} keyfence: {denial}{advice}"),
        };
        text_to_write(line.as_bytes(), &mut report)?;
    }
    flush_to_write(&mut report)?;
    if !commands.asks_for("side-band-64k") && !commands.asks_for("side-band") {
        return Ok(report);
    }
    let mut banded = Vec::new();
    for piece in report.chunks(BAND_BYTES) {
        band_to_write(Channel::Data, piece, &mut banded)?;
    }
    flush_to_write(&mut banded).map(|_| banded)
}
