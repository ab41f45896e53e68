//! Counters with limits, which many threads raise and lower.
//!
//! Far from the limit a thread counts a *loan* at once, and then draws on that alone. Near it nothing is
//! lent, and a thread that finds no room first takes back all loans. So a limit is never exceeded. It
//! refuses early only while another thread is in the middle of taking or returning units.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::PerThread;

/// A loan is this many times what was asked for.
const LOAN: u32 = 32;
const CHUNK: usize = 256;

/// Words that take memory once their chunk is used.
struct Words(Box<[OnceLock<Box<Chunk>>]>);

#[repr(align(128))]
struct Chunk([AtomicU64; CHUNK]);

impl Words {
    fn new(chunks: usize) -> Self {
        Self((0..chunks).map(|_| OnceLock::new()).collect())
    }

    #[inline]
    fn get(&self, index: usize) -> Option<&AtomicU64> {
        Some(&self.0[index / CHUNK].get()?.0[index % CHUNK])
    }

    fn get_or_make(&self, index: usize) -> &AtomicU64 {
        let make = || Box::new(Chunk([const { AtomicU64::new(0) }; CHUNK]));
        &self.0[index / CHUNK].get_or_init(make).0[index % CHUNK]
    }
}

/// A row of counters. The caller keeps their limits.
pub struct Quotas {
    /// What is in use, and what is lent.
    taken: Words,
    /// The unused part of each loan, below the epoch in which it was made. Zero is no loan.
    loans: PerThread<Words>,
    /// Counts the changes of limits, from 1.
    epoch: AtomicU32,
}

fn unused(loan: u64) -> u64 {
    loan & u64::from(u32::MAX)
}

impl Quotas {
    pub fn new(len: usize) -> Self {
        let taken = Words::new(len.div_ceil(CHUNK));
        Self { taken, loans: PerThread::default(), epoch: 1.into() }
    }

    /// To be called after a limit has changed. It voids the loans that were made under the old one.
    pub fn note_new_limit(&self) {
        self.epoch.fetch_add(1, Release);
    }

    /// While other threads count, this can be off by what they do during the call.
    pub fn count(&self, index: usize) -> u64 {
        let Some(taken) = self.taken.get(index).filter(|it| it.load(Relaxed) > 0) else { return 0 };
        let lent: u64 = self.loans_of(index).map(|loan| unused(loan.load(Relaxed))).sum();
        taken.load(Relaxed).saturating_sub(lent)
    }

    fn loans_of(&self, index: usize) -> impl Iterator<Item = &AtomicU64> {
        self.loans.iter().filter_map(move |loans| loans.get(index))
    }

    /// Changes the unused part of this thread's loan, if it has one that holds and `edit` agrees.
    #[inline]
    fn edit_loan(&self, index: usize, edit: impl Fn(u64) -> Option<u64>) -> bool {
        let epoch = u64::from(self.epoch.load(Relaxed)) << u32::BITS;
        let edited =
            |loan| Some(epoch | edit(unused(loan)).filter(|_| loan - unused(loan) == epoch)?);
        let loan = self.loans.get().and_then(|loans| loans.get(index));
        loan.is_some_and(|loan| loan.fetch_update(Relaxed, Relaxed, edited).is_ok())
    }

    /// Counts `units` more, unless that would exceed the limit.
    #[inline]
    pub fn take(&self, index: usize, units: u32, limit: impl FnOnce() -> u32) -> bool {
        self.edit_loan(index, |unused| unused.checked_sub(units.into()))
            || self.take_from_counter(index, units, limit)
    }

    #[inline(never)]
    fn take_from_counter(&self, index: usize, units: u32, limit: impl FnOnce() -> u32) -> bool {
        // In this order, so that a loan under an old limit never has the new epoch.
        let epoch = u64::from(self.epoch.load(Acquire)) << u32::BITS;
        let (taken, limit) = (self.taken.get_or_make(index), u64::from(limit()));
        let take = |units: u64, limit: u64| {
            let raised = |taken| Some(taken + units).filter(|raised| *raised <= limit);
            taken.fetch_update(Relaxed, Relaxed, raised).is_ok()
        };
        let replace =
            |loan: &AtomicU64, new| taken.fetch_sub(unused(loan.swap(new, Relaxed)), Relaxed);
        let (lent, units) = (u64::from(units.saturating_mul(LOAN)), u64::from(units));
        if take(lent, limit - limit / 8) {
            let loans = self.loans.get_or(|| Words::new(self.taken.0.len()));
            replace(loans.get_or_make(index), epoch | (lent - units));
            return true;
        }
        take(units, limit) || {
            let loans = self.loans_of(index).filter(|loan| loan.load(Relaxed) != 0);
            loans.for_each(|loan| _ = replace(loan, 0));
            take(units, limit)
        }
    }

    /// Counts `units` more, whatever the limit.
    pub fn force(&self, index: usize, units: u32) {
        self.taken.get_or_make(index).fetch_add(units.into(), Relaxed);
    }

    /// Counts `units` less.
    #[inline]
    pub fn give_back(&self, index: usize, units: u32) {
        let most = u64::from(units.saturating_mul(2 * LOAN));
        if !self.edit_loan(index, |it| Some(it + u64::from(units)).filter(|it| *it <= most)) {
            self.taken.get_or_make(index).fetch_sub(units.into(), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Threads take turns, so the answers must be those of a plain counter.
    #[test]
    fn it_answers_as_one_counter_does() {
        let (quotas, mut rng) = (Quotas::new(1), fastrand::Rng::with_seed(1));
        let (mut count, mut limit) = (0, 2000);
        fn nest(depth: u8, work: &mut (dyn FnMut() + Send)) {
            work();
            if depth > 0 {
                std::thread::scope(|scope| _ = scope.spawn(|| nest(depth - 1, work)));
                work();
            }
        }
        for _ in 0..100 {
            nest(4, &mut || {
                if rng.u8(..8) == 0 {
                    limit = rng.u32(..4000);
                    quotas.note_new_limit();
                }
                let taking = rng.u8(..);
                for _ in 0..rng.usize(..400) {
                    let units = rng.u32(1..5);
                    if rng.u8(..) < taking {
                        let fits = count + units <= limit;
                        assert_eq!(quotas.take(0, units, || limit), fits);
                        count += units * u32::from(fits);
                    } else if units <= count {
                        quotas.give_back(0, units);
                        count -= units;
                    }
                }
                assert_eq!(quotas.count(0), count.into());
            });
        }
    }

    #[test]
    fn threads_that_race_never_exceed_the_limit_and_lose_nothing() {
        let (quotas, held) = (Quotas::new(1), AtomicU32::new(0));
        let race = || {
            for _ in 0..200 {
                let taken = (0..300).filter(|_| quotas.take(0, 1, || 500)).count() as u32;
                assert!(held.fetch_add(taken, Relaxed) + taken <= 500);
                held.fetch_sub(taken, Relaxed);
                (0..taken).for_each(|_| quotas.give_back(0, 1));
            }
        };
        std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(race)));
        assert_eq!(quotas.count(0), 0);
        assert_eq!((0..600).filter(|_| quotas.take(0, 1, || 500)).count(), 500);
    }
}
