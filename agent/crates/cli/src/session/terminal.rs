//! Keeps the caller's terminal and the sandbox's own alike, and puts the caller's back afterwards.

use std::{io, os::fd::OwnedFd};

use rustix::termios::{
    OptionalActions, OutputModes, Termios, tcgetattr, tcgetwinsize, tcsetattr, tcsetwinsize,
};

pub struct Terminal {
    ours: OwnedFd,
    theirs: OwnedFd,
    /// The modes that we found, if we change them.
    saved: Option<Termios>,
}

impl Terminal {
    /// With `interactive`, every key goes through unseen, and the sandbox's terminal does the editing
    /// and raises the signals. Otherwise it only carries output.
    pub fn join(ours: OwnedFd, theirs: OwnedFd, interactive: bool) -> io::Result<Self> {
        let found = tcgetattr(&ours)?;
        let mut modes = found.clone();
        if !interactive {
            // Ours will translate line ends, and once is enough.
            modes.output_modes -= OutputModes::OPOST;
        }
        tcsetattr(&theirs, OptionalActions::Now, &modes)?;
        let terminal = Self { ours, theirs, saved: interactive.then_some(found) };
        terminal.take_over()?;
        Ok(terminal)
    }

    pub fn take_over(&self) -> io::Result<()> {
        self.copy_size();
        let Some(mut raw) = self.saved.clone() else { return Ok(()) };
        raw.make_raw();
        Ok(tcsetattr(&self.ours, OptionalActions::Drain, &raw)?)
    }

    pub fn copy_size(&self) {
        let _ = tcgetwinsize(&self.ours).and_then(|size| tcsetwinsize(&self.theirs, size));
    }

    pub fn restore(&self) {
        if let Some(saved) = &self.saved {
            let _ = tcsetattr(&self.ours, OptionalActions::Drain, saved);
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.restore();
    }
}
