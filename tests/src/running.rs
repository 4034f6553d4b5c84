//! A program that is running: its input, its output so far, and its end.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::process::{self, Child, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::Output;
use crate::wait::poll;

/// As much as a pipe can be made to hold, so that one read empties it.
const PIPE_SIZE: usize = 1 << 20;

/// A started program. Dropping it kills the program.
pub struct Running {
    command: String,
    child: Child,
    timeout: Duration,
    stdin: Option<mpsc::Sender<Vec<u8>>>,
    stdout: Capture,
    stderr: Capture,
    /// How much of the standard output [`Self::read_line`] has handed out.
    consumed: usize,
}

/// Gathers a stream in the background.
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    exited: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Running {
    #[track_caller]
    pub(crate) fn start(mut process: process::Command, command: String, timeout: Duration) -> Self {
        process.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = match process.spawn() {
            Ok(child) => child,
            Err(error) => panic!("cannot start `{command}`: {error}"),
        };
        let (stdin, input) = mpsc::channel::<Vec<u8>>();
        let mut pipe = child.stdin.take().unwrap();
        thread::spawn(move || input.into_iter().try_for_each(|bytes| pipe.write_all(&bytes)));
        let stdout = Capture::start(child.stdout.take().unwrap());
        let stderr = Capture::start(child.stderr.take().unwrap());
        Self { command, child, timeout, stdin: Some(stdin), stdout, stderr, consumed: 0 }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Sends bytes to the standard input, without waiting for the program to read them.
    pub fn write(&self, bytes: impl Into<Vec<u8>>) {
        // A program is free to close its input.
        let _ = self.stdin.as_ref().expect("the input is closed").send(bytes.into());
    }

    pub fn close_stdin(&mut self) {
        self.stdin = None;
    }

    /// Waits for the next line of standard output, and returns it without its newline.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let line = poll(self.timeout, || {
            let over = self.status().is_some();
            let bytes = self.stdout.bytes.lock();
            let unread = &bytes[self.consumed..];
            let line =
                unread.iter().position(|byte| *byte == b'\n').map(|end| unread[..end].to_vec());
            (over || line.is_some()).then_some(line)
        });
        let Some(line) = line.flatten() else { panic!("no further line came\n{}", self.kill()) };
        self.consumed += line.len() + 1;
        String::from_utf8_lossy(&line).into()
    }

    /// The standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout.bytes.lock()).into()
    }

    /// The standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.stderr.bytes.lock()).into()
    }

    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once the program has been waited for, its pid may be someone else's.
        if self.is_running() {
            kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
        }
    }

    /// Closes the standard input and waits for the end, failing the test if it does not come.
    #[track_caller]
    pub fn wait(self) -> Output {
        let timeout = self.timeout;
        match self.try_wait() {
            Ok(output) => output,
            Err(output) => panic!("still running after {timeout:?}\n{output}"),
        }
    }

    /// Like [`Self::wait`], but a program that had to be killed is an `Err`.
    pub(crate) fn try_wait(mut self) -> Result<Output, Output> {
        self.close_stdin();
        match poll(self.timeout, || self.status()) {
            Some(status) => Ok(self.output(status)),
            None => Err(self.kill()),
        }
    }

    fn kill(&mut self) -> Output {
        self.child.kill().unwrap();
        let status = self.child.wait().unwrap();
        self.output(status)
    }

    /// The exit status, once there is one. By then all that the program wrote has been gathered.
    fn status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().unwrap()?;
        self.stdout.finish();
        self.stderr.finish();
        Some(status)
    }

    fn output(&mut self, status: ExitStatus) -> Output {
        self.status();
        let [stdout, stderr] = [&self.stdout, &self.stderr].map(|from| from.bytes.lock().clone());
        Output::new(self.command.clone(), status, stdout, &stderr)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.status();
    }
}

impl Capture {
    /// Reads until the program exits, not until the pipe closes: its children may hold that open.
    fn start(mut pipe: impl Read + AsFd + Send + 'static) -> Self {
        let (bytes, exited) = (Arc::<Mutex<Vec<u8>>>::default(), Arc::<AtomicBool>::default());
        let (gathered, has_exited) = (bytes.clone(), exited.clone());
        let thread = thread::spawn(move || {
            let mut buffer = vec![0; PIPE_SIZE];
            let mut last_round = false;
            while !last_round {
                last_round = has_exited.load(SeqCst);
                let mut readable = [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)];
                if nix::poll::poll(&mut readable, if last_round { 0_u8 } else { 20 }) == Ok(1) {
                    match pipe.read(&mut buffer) {
                        Ok(0) | Err(_) => return,
                        Ok(read) => gathered.lock().extend(&buffer[..read]),
                    }
                }
            }
        });
        Self { bytes, exited, thread: Some(thread) }
    }

    fn finish(&mut self) {
        self.exited.store(true, SeqCst);
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
    }
}
