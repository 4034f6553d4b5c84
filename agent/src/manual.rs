//! Completions and the manual page, both made from the command line's own definition.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_mangen::{
    Man,
    roff::{Roff, roman},
};

use super::Arguments;

pub fn completions(shell: clap_complete::Shell) -> io::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "keyfence", &mut script);
    io::stdout().write_all(&script)
}

/// One page, with a section for each command.
pub fn page() -> io::Result<()> {
    let mut top = Arguments::command().disable_help_subcommand(true);
    top.build();
    let (man, mut page) = (Man::new(top.clone()), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_extra_section(&mut page)?;
    let mut roff = Roff::new();
    describe(&mut top, roff.control("SH", ["COMMANDS"]));
    roff.to_writer(&mut page)?;
    io::stdout().write_all(&page)
}

fn describe(command: &mut clap::Command, roff: &mut Roff) {
    if command.has_subcommands() {
        return command.get_subcommands_mut().for_each(|inner| describe(inner, roff));
    }
    roff.control("SS", command.get_bin_name()).control("nf", []);
    for line in command.clone().term_width(72).render_long_help().to_string().lines() {
        roff.text([roman(line)]);
    }
    roff.control("fi", []);
}
