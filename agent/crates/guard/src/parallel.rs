//! Shares out a list of small jobs among the processors.

use std::{panic::resume_unwind, thread};

use parking_lot::Mutex;

const MOST_THREADS: usize = 8;
/// Fewer are done before a thread has started.
const JOBS_FOR_A_THREAD: usize = 16;

/// The results come in no order. The threads have the caller's rights to files.
pub fn map<J: Send, R: Send>(jobs: Vec<J>, work: impl Fn(J) -> R + Sync) -> Vec<R> {
    let wanted = (jobs.len() / JOBS_FOR_A_THREAD).min(MOST_THREADS);
    let processors = || thread::available_parallelism().map_or(1, usize::from);
    let threads = if wanted > 1 { wanted.min(processors()) } else { 1 };
    let queue = Mutex::new(jobs.into_iter());
    let drain = || Vec::from_iter(std::iter::from_fn(|| queue.lock().next()).map(&work));
    thread::scope(|scope| {
        let start = |_| thread::Builder::new().spawn_scoped(scope, drain).ok();
        let others = Vec::from_iter((1..threads).filter_map(start));
        let mut results = drain();
        for other in others {
            results.extend(other.join().unwrap_or_else(|panic| resume_unwind(panic)));
        }
        results
    })
}

pub fn both<A: Send, B>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
    thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second());
        (first.join().unwrap_or_else(|panic| resume_unwind(panic)), second)
    })
}
