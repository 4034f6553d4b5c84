//! Lets one piece of a body be on its way at a time.
//!
//! hyper and h2 take pieces until their buffers are full, and those are sized once for a whole
//! connection. But each drops a piece when it has been written.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::task::AtomicWaker;

#[derive(Default)]
pub struct Pace(Arc<Turn>);

#[derive(Default)]
struct Turn {
    is_taken: AtomicBool,
    waiting: AtomicWaker,
}

struct Piece(Bytes, Arc<Turn>);

impl Pace {
    /// Waits until the last piece is gone.
    pub fn poll_turn(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.0.waiting.register(cx.waker());
        if self.0.is_taken.load(SeqCst) { Poll::Pending } else { Poll::Ready(()) }
    }

    pub fn lend(&self, data: Bytes) -> Bytes {
        self.0.is_taken.store(true, SeqCst);
        Bytes::from_owner(Piece(data, self.0.clone()))
    }
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.1.is_taken.store(false, SeqCst);
        self.1.waiting.wake();
    }
}
