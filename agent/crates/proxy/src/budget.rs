//! The memory that one sandbox's bodies may take up on their way through the proxy.
//!
//! A window that has been offered cannot be taken back, and any reader may stop. So a request pays
//! beforehand for the most that could gather for it. One that the budget cannot pay for is neither
//! refused nor kept waiting: it is *narrow*, with the smallest window and one small piece at a time.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// The HTTP/2 windows on offer, each with the part of the budget (one in so many) that must stay free.
const WINDOWS: [(u32, Option<usize>); 2] = [(2 << 20, Some(2)), (512 << 10, None)];
const NARROW_WINDOW: u32 = 64 << 10;
/// What hyper's and our own buffers hold, on both connections together, when they are full.
const BUFFERS: usize = 768 << 10;

pub struct Budget {
    total: usize,
    spent: AtomicUsize,
}

/// One request's part of a budget, which goes back when it is dropped.
pub struct Share {
    budget: Arc<Budget>,
    window: u32,
    paid: AtomicUsize,
}

impl Budget {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, spent: AtomicUsize::new(0) })
    }

    /// The largest share that can be had now.
    pub fn share(self: &Arc<Self>) -> Share {
        let paid_for = WINDOWS.into_iter().find_map(|(window, free)| {
            let cost = window as usize + BUFFERS;
            let ceiling = self.total - free.map_or(0, |part| self.total / part);
            let spend = |spent: usize| spent.checked_add(cost).filter(|spent| *spent <= ceiling);
            self.spent.fetch_update(Relaxed, Relaxed, spend).ok().map(|_| (window, cost))
        });
        let (window, paid) = paid_for.unwrap_or((NARROW_WINDOW, 0));
        Share { budget: self.clone(), window, paid: paid.into() }
    }
}

impl Share {
    /// How much of the response an HTTP/2 upstream may send ahead of its reader. Until the response
    /// begins, as much of the request's body may be kept for sending again.
    pub fn window(&self) -> u32 {
        self.window
    }

    pub fn is_narrow(&self) -> bool {
        self.window == NARROW_WINDOW
    }

    /// Gives back all of the window but `bytes`, once it is known that no more can gather in it.
    pub fn needs_only(&self, bytes: u64) {
        self.pay_at_most(usize::try_from(bytes).unwrap_or(usize::MAX).saturating_add(BUFFERS));
    }

    fn pay_at_most(&self, bytes: usize) {
        let refund = self.paid.fetch_min(bytes, Relaxed).saturating_sub(bytes);
        if refund > 0 {
            self.budget.spent.fetch_sub(refund, Relaxed);
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.pay_at_most(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_shrink_as_the_budget_is_spent_and_all_of_it_comes_back() {
        let budget = Budget::new(8 << 20);
        let shares = [(); 7].map(|()| budget.share());
        assert_eq!(
            shares.each_ref().map(|share| share.window() >> 10),
            [2048, 512, 512, 512, 512, 64, 64]
        );
        assert!(budget.spent.load(Relaxed) <= budget.total);

        shares.iter().for_each(|share| share.needs_only(0));
        assert_eq!(budget.spent.load(Relaxed), 5 * BUFFERS);
        assert!(!budget.share().is_narrow());
        drop(shares);
        assert_eq!(budget.spent.load(Relaxed), 0);
    }
}
