//! Lets the bytes of a bulk transfer gather in the kernel before they wake us.
//!
//! A server writes one TLS record at a time. Waking for each costs more than moving it, and takes
//! the processor from whoever is sending. Anything but a fast, unbroken run is passed on at once.

use std::{
    io,
    os::fd::AsFd,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use keyfence_sandbox::sys::set_low_water_mark;
use tokio::{
    net::TcpStream,
    time::{Sleep, sleep},
};

/// A shorter read is a message, or the end of one.
const LARGE_READ: usize = 8 << 10;
/// How many bytes in large reads make a bulk transfer.
const BULK: usize = 1 << 20;
const BATCH: u32 = 256 << 10;
/// How long less than a batch may wait, which is what the end of a bulk transfer can lose.
const PATIENCE: Duration = Duration::from_millis(2);

/// The state of one socket's incoming side.
#[derive(Debug, Default)]
pub struct Batching {
    /// Bytes since the last pause, or since batching began.
    run: usize,
    /// How often in a row batching has ended before it paid. Each time doubles what counts as bulk,
    /// so a slow stream, or one with a small window of its own, is seldom held up.
    setbacks: u32,
    is_on: bool,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Batching {
    /// Waits until `socket` is worth reading.
    pub fn poll_ready(&mut self, socket: &TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let ready = socket.poll_read_ready(cx);
        if ready.is_pending() && self.is_on {
            let deadline = self.deadline.get_or_insert_with(|| Box::pin(sleep(PATIENCE)));
            if deadline.as_mut().poll(cx).is_ready() {
                let setbacks = if self.run < BULK { self.setbacks + 1 } else { 0 };
                *self = Self { setbacks, ..Self::default() };
                // The kernel then announces whatever has gathered.
                set_low_water_mark(socket.as_fd(), 1)?;
            }
        }
        ready
    }

    /// Notes a read of `length` bytes.
    pub fn count(&mut self, socket: &TcpStream, length: usize) {
        let is_pause = length < LARGE_READ && !self.is_on;
        self.run = if is_pause { 0 } else { self.run.saturating_add(length) };
        self.deadline = None;
        if !self.is_on && self.run.unbounded_shr(self.setbacks) >= BULK {
            (self.run, self.is_on) = (0, set_low_water_mark(socket.as_fd(), BATCH).is_ok());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::{io::AsyncWriteExt, net::TcpListener};

    use super::*;

    /// A sender and a receiver, which is not the accepted end: tokio assumes that one is readable.
    async fn pair() -> (TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let receiver = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (listener.accept().await.unwrap().0, receiver)
    }

    #[tokio::test]
    async fn only_an_unbroken_run_of_large_reads_is_bulk() {
        let ((_sender, socket), mut batching) = (pair().await, Batching::default());
        for _ in 0..10 {
            batching.count(&socket, BULK - 1);
            batching.count(&socket, 100);
        }
        assert!(!batching.is_on);
        (0..2).for_each(|_| batching.count(&socket, BULK / 2));
        assert!(batching.is_on);
    }

    #[tokio::test]
    async fn less_than_a_batch_still_arrives_and_makes_batching_slower_to_return() {
        let ((mut sender, socket), mut batching) = (pair().await, Batching::default());
        batching.count(&socket, BULK);
        sender.write_all(b"the end").await.unwrap();
        poll_fn(|cx| batching.poll_ready(&socket, cx)).await.unwrap();
        // Had the kernel announced these few bytes at once, it would still be on.
        assert!(!batching.is_on);
        assert_eq!(socket.try_read(&mut [0; 99]).unwrap(), 7);

        batching.count(&socket, BULK);
        assert!(!batching.is_on);
        batching.count(&socket, BULK);
        assert!(batching.is_on);
    }
}
