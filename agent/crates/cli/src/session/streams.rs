//! Connects our standard streams to a sandboxed command's.
//!
//! None of ours is handed over, since each would give the sandbox more than its bytes: even a pipe
//! can be reopened the other way round. All are copied through pipes or a terminal of its own.

use std::{
    fs::{File, Permissions},
    io::{self, IsTerminal, PipeReader, PipeWriter, Read, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    },
    process::ExitCode,
    sync::Arc,
    thread::{self, JoinHandle},
};

use keyfence_sandbox::protocol::Stream;
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    unistd::{getpgrp, tcgetpgrp},
};
use parking_lot::Mutex;

use super::{background, terminal::Terminal};

pub const COPY_ARGUMENT: &str = "--copy-input";

const CHUNK: usize = 64 << 10;
/// More than a pipe holds. After the command has ended, anything beyond is its children's.
const LAST_CHUNKS: usize = 32;

/// How much of the end of the output is kept, to explain a failure by.
const TAIL: usize = 8 << 10;

pub struct Streams {
    pub kinds: [Stream; 3],
    /// The first of our output streams that is a terminal.
    screen: Option<File>,
    /// Closing the writer tells the copiers that the command has ended.
    ended: (PipeReader, PipeWriter),
    copiers: Vec<JoinHandle<io::Result<()>>>,
    pub tail: Arc<Mutex<Vec<u8>>>,
}

impl Streams {
    /// Also returns the descriptors to attach to the request.
    pub fn prepare() -> io::Result<(Self, Vec<OwnedFd>)> {
        let (input, output, errors) =
            (own(&io::stdin())?, own(&io::stdout())?, own(&io::stderr())?);
        let mut streams = Self {
            kinds: [Stream::Attached; 3],
            screen: None,
            ended: io::pipe()?,
            copiers: Vec::new(),
            tail: Arc::default(),
        };
        let mut attached = Vec::new();

        // In a pipeline or in the background the keyboard is not ours alone, and stays as it is.
        let interactive = output.is_terminal() && tcgetpgrp(&input) == Ok(getpgrp());
        let input_kind = if interactive {
            Stream::Terminal
        } else if is_null(&input)? {
            Stream::Null
        } else {
            attached.push(feed(input)?);
            Stream::Attached
        };

        // One pipe for both keeps them in order, as `2>&1` promises.
        let together = identity(&output)? == identity(&errors)?;
        let output_kind = streams.connect_output(output, &mut attached)?;
        let errors_kind = match attached.last() {
            Some(pipe) if together && output_kind == Stream::Attached => {
                attached.push(pipe.try_clone()?);
                Stream::Attached
            }
            _ => streams.connect_output(errors, &mut attached)?,
        };
        streams.kinds = [input_kind, output_kind, errors_kind];
        Ok((streams, attached))
    }

    fn connect_output(&mut self, ours: File, attached: &mut Vec<OwnedFd>) -> io::Result<Stream> {
        if ours.is_terminal() {
            self.screen.get_or_insert(ours);
            return Ok(Stream::Terminal);
        }
        if is_null(&ours)? {
            return Ok(Stream::Null);
        }
        let (reader, writer) = io::pipe()?;
        attached.push(share(writer.into()));
        self.copy_out(OwnedFd::from(reader).into(), ours)?;
        Ok(Stream::Attached)
    }

    pub fn connect_terminal(&mut self, master: OwnedFd) -> io::Result<Terminal> {
        let screen = self.screen.take().ok_or(io::ErrorKind::InvalidInput)?;
        let [input, ..] = self.kinds;
        let interactive = input == Stream::Terminal;
        let terminal =
            Terminal::join(screen.try_clone()?.into(), master.try_clone()?, interactive)?;
        if interactive {
            copy_in(io::stdin().as_fd().try_clone_to_owned()?.into(), master.try_clone()?.into());
        }
        self.copy_out(master.into(), screen)?;
        Ok(terminal)
    }

    fn copy_out(&mut self, from: File, to: File) -> io::Result<()> {
        let (ended, tail) = (self.ended.0.try_clone()?, self.tail.clone());
        self.copiers.push(thread::spawn(move || copy_until(from, to, &ended, &tail)));
        Ok(())
    }

    /// Returns once all that the command wrote has been passed on, or says why it could not be.
    pub fn finish(self) -> io::Result<()> {
        drop(self.ended);
        let outcomes: Vec<_> =
            self.copiers.into_iter().filter_map(|copier| copier.join().ok()).collect();
        // A reader that has had enough is the command's business, and it has had its SIGPIPE.
        outcomes
            .into_iter()
            .filter(|outcome| {
                !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
            })
            .collect()
    }
}

fn copy_until(
    mut from: File,
    to: File,
    ended: &PipeReader,
    tail: &Mutex<Vec<u8>>,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK];
    let mut chunks_left = LAST_CHUNKS;
    while chunks_left > 0 {
        let mut sources =
            [from.as_fd(), ended.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut sources, PollTimeout::NONE);
        match sources.map(|source| source.any() == Some(true)) {
            [false, false] => continue,
            [false, true] => break,
            [true, over] => chunks_left -= usize::from(over),
        }
        // A terminal's end of file is an error.
        let Ok(read @ 1..) = from.read(&mut buffer) else { return Ok(()) };
        let chunk = buffer.split_at(read).0;
        Patient(&to).write_all(chunk)?;
        let mut tail = tail.lock();
        tail.extend_from_slice(chunk.split_at(read.saturating_sub(TAIL)).1);
        let excess = tail.len().saturating_sub(TAIL);
        tail.drain(..excess);
    }
    // The command's background children still have the pipe, and must not die of our leaving.
    if !to.is_terminal() {
        background::ourselves([COPY_ARGUMENT]).stdin(from).stdout(to).spawn()?;
    }
    Ok(())
}

/// The executable is `cat` when it is given [`COPY_ARGUMENT`].
pub fn copy_input() -> ExitCode {
    let copy = || io::copy(&mut Patient(&own(&io::stdin())?), &mut Patient(&own(&io::stdout())?));
    ExitCode::from(u8::from(copy().is_err()))
}

fn own(stream: &dyn AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

/// Returns a pipe that yields what `input` does.
fn feed(input: File) -> io::Result<OwnedFd> {
    let (reader, writer) = io::pipe()?;
    copy_in(input, OwnedFd::from(writer).into());
    Ok(share(reader.into()))
}

/// The thread may be blocked in a read when we exit, so nobody waits for it.
fn copy_in(from: File, mut to: File) {
    // Through a buffer, or the copy would splice and hold the pipe's lock while it waits.
    thread::spawn(move || {
        let mut buffer = vec![0; CHUNK];
        while let Ok(read @ 1..) = Patient(&from).read(&mut buffer) {
            if to.write_all(buffer.split_at(read).0).is_err() {
                break;
            }
        }
    });
}

/// Waits on a stream that whoever shares it with us has made non-blocking.
struct Patient<'a>(&'a File);

impl Patient<'_> {
    fn retry(
        &self,
        awaited: PollFlags,
        mut attempt: impl FnMut(&File) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            match attempt(self.0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let _ = poll(&mut [PollFd::new(self.0.as_fd(), awaited)], PollTimeout::NONE);
                }
                outcome => return outcome,
            }
        }
    }
}

impl Read for Patient<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(PollFlags::POLLIN, |mut file| file.read(buffer))
    }
}

impl Write for Patient<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(PollFlags::POLLOUT, |mut file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Lets the sandbox's user reopen a pipe as `/dev/stdout`. It has no name that others could use.
fn share(pipe: OwnedFd) -> OwnedFd {
    let pipe = File::from(pipe);
    let _ = pipe.set_permissions(Permissions::from_mode(0o666));
    pipe.into()
}

fn is_null(file: &File) -> io::Result<bool> {
    let metadata = file.metadata()?;
    Ok(metadata.file_type().is_char_device() && metadata.rdev() == nix::sys::stat::makedev(1, 3))
}

fn identity(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}
