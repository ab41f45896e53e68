//! A limiter that many threads use.
//!
//! Normally a thread locks it for a batch, and the result is exact. When it keeps passing from thread to
//! thread, each gets a *loan* until the end of the millisecond: a copy of the limiter, with some of its
//! tokens. An empty bucket is lent as empty, so that a flood is dropped without the lock too.
//!
//! No token is spent twice, so the rate holds. What is lent is missing from the bucket meanwhile, and may be
//! earned again, so a burst can be smaller or larger by that: what the rate earns in a millisecond, and at
//! most half the burst. Counts are always exact.

#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use parking_lot::Mutex;
use per_thread::PerThread;

use crate::{SECOND, TokenBucket, scaled};

/// Time is cut into periods of this length, and no loan outlasts its period.
const PERIOD: u64 = SECOND / 1000;
/// Lending starts once the limiter has changed hands this often in a period.
const HANDOVERS: u32 = 8;

/// The size of a batch.
#[derive(Clone, Copy)]
pub struct Demand {
    pub packets: u64,
    pub bytes: u64,
}

/// Up to 32 buckets, and the counts of what they have passed.
pub trait Limiter {
    /// Each with the most that a batch of this size takes from it.
    fn buckets(&mut self, batch: Demand) -> impl Iterator<Item = (&mut TokenBucket, u64)>;

    fn copy_without_counts(&self) -> Self;

    fn add_counts(&mut self, other: &Self);
}

const NOTHING: Demand = Demand { packets: 0, bytes: 0 };

pub struct Shared<L> {
    central: Mutex<Central<L>>,
    /// Each is locked before `central`, and by another thread only to recall it.
    loans: OnceLock<PerThread<Mutex<Option<Loan<L>>>>>,
}

struct Central<L> {
    limiter: L,
    /// The latest period, and how often the limiter has changed hands in it.
    period: u64,
    handovers: u32,
    last_thread: usize,
    /// How many threads have a place in `loans`.
    borrowers: u32,
    /// How many calls of [`Shared::edit`] are under way. Nothing is lent meanwhile.
    editors: u32,
}

struct Loan<L> {
    copy: L,
    until: u64,
    /// A bit for each bucket that was lent as empty.
    empty: u32,
}

impl<L: Limiter> Shared<L> {
    pub fn new(limiter: L) -> Self {
        let central =
            Central { limiter, period: 0, handovers: 0, last_thread: 0, borrowers: 0, editors: 0 };
        Self { central: Mutex::new(central), loans: OnceLock::new() }
    }

    /// Has `charge` take `batch` through the limiter, whose buckets have been refilled. `size` is called
    /// only while threads compete.
    #[inline]
    pub fn charge<B, R>(
        &self,
        now: u64,
        batch: &mut B,
        size: impl FnOnce(&B) -> Demand,
        charge: impl FnOnce(&mut L, &mut B) -> R,
    ) -> R {
        let mut own = self.loans.get().and_then(PerThread::get).map(|it| (it.lock(), size(batch)));
        let mut central = None;
        let is_covered = own.as_mut().is_some_and(|(loan, demand)| {
            loan.as_mut().is_some_and(|loan| loan.covers(*demand, now))
        });
        let limiter = match own.as_mut().map(|(loan, _)| &mut **loan) {
            Some(Some(loan)) if is_covered => &mut loan.copy,
            loan => {
                let central = central.insert(self.central.lock());
                central.take_back(loan.and_then(Option::take));
                central.limiter.buckets(NOTHING).for_each(|(bucket, _)| bucket.refill(now));
                &mut central.limiter
            }
        };
        let result = charge(limiter, batch);
        if let Some(central) = &mut central
            && central.note_use(now)
        {
            match &mut own {
                Some((loan, demand)) => **loan = central.lend(*demand),
                None => {
                    central.borrowers += 1;
                    self.loans.get_or_init(PerThread::default).get_or(Mutex::default);
                }
            }
        }
        result
    }

    /// Recalls all loans, so that `edit` sees exact counts, and the next batch of any thread its changes.
    pub fn edit<R>(&self, edit: impl FnOnce(&mut L) -> R) -> R {
        self.central.lock().editors += 1;
        for loan in self.loans.get().into_iter().flat_map(PerThread::iter) {
            let mut loan = loan.lock();
            self.central.lock().take_back(loan.take());
        }
        let mut central = self.central.lock();
        central.editors -= 1;
        edit(&mut central.limiter)
    }

    /// For reading settings. The counts and tokens lack those of the loans.
    pub fn peek<R>(&self, read: impl FnOnce(&L) -> R) -> R {
        read(&self.central.lock().limiter)
    }
}

impl<L: Limiter> Loan<L> {
    #[inline]
    fn covers(&mut self, batch: Demand, now: u64) -> bool {
        let mut buckets = self.copy.buckets(batch).enumerate();
        now < self.until
            && buckets
                .all(|(at, (it, cost))| self.empty >> at & 1 != 0 || it.tokens >= scaled(cost))
    }
}

impl<L: Limiter> Central<L> {
    /// Returns whether to lend.
    #[inline]
    fn note_use(&mut self, now: u64) -> bool {
        if now / PERIOD > self.period {
            (self.period, self.handovers) = (now / PERIOD, 0);
        }
        let thread = per_thread::number();
        let is_handover = std::mem::replace(&mut self.last_thread, thread) != thread;
        self.handovers = self.handovers.saturating_add(is_handover.into());
        self.handovers >= HANDOVERS && self.editors == 0
    }

    /// None unless each bucket is empty, or can spare enough for another batch like this one.
    #[cold]
    fn lend(&mut self, batch: Demand) -> Option<Loan<L>> {
        let borrowers = i128::from(self.borrowers.max(2));
        let is_empty =
            |bucket: &TokenBucket, cost| bucket.tokens < scaled(cost / batch.packets.max(1));
        let share = |bucket: &TokenBucket, cost| {
            let earned = i128::from(bucket.per_second) * i128::from(PERIOD) / borrowers;
            // A slow bucket that nothing draws on must not keep the others from being lent.
            let wanted = earned.max(if bucket.is_full() { scaled(cost) } else { 0 });
            wanted.min(scaled(bucket.burst) / 2 / borrowers).min(bucket.tokens)
        };
        let can_lend =
            |(it, cost): (&mut _, _)| is_empty(it, cost) || share(it, cost) >= scaled(cost);
        if !self.limiter.buckets(batch).all(can_lend) {
            return None;
        }
        let mut copy = self.limiter.copy_without_counts();
        let (mut until, mut empty) = ((self.period + 1).saturating_mul(PERIOD), 0);
        let pairs = self.limiter.buckets(batch).zip(copy.buckets(batch));
        for (at, ((bucket, cost), (lent, _))) in pairs.enumerate() {
            if is_empty(bucket, cost) {
                (lent.tokens, empty) = (0, empty | 1 << at);
                // The thread comes back before a small bucket overflows.
                if bucket.per_second > 0 {
                    until = until.min(bucket.ready_at(bucket.burst.div_ceil(2)));
                }
            } else {
                lent.tokens = share(bucket, cost);
                bucket.tokens -= lent.tokens;
            }
        }
        Some(Loan { copy, until, empty })
    }

    #[inline]
    fn take_back(&mut self, loan: Option<Loan<L>>) {
        let Some(Loan { mut copy, .. }) = loan else { return };
        self.limiter.add_counts(&copy);
        for ((bucket, _), (lent, _)) in self.limiter.buckets(NOTHING).zip(copy.buckets(NOTHING)) {
            bucket.tokens = (bucket.tokens + lent.tokens).min(scaled(bucket.burst));
        }
    }
}
