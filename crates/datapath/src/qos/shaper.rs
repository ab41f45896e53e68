//! A port's shaper, as many threads use it.
//!
//! While several threads send to a queue that is within its rate, each borrows tokens for a millisecond
//! and needs no shared lock. Otherwise a thread locks the [`Scheduler`] once for a batch. Either way it
//! sends its own frames, on its own transmit queue, with no lock held.

use arrayvec::ArrayVec;
use packet::{Batch, Drops};
use parking_lot::Mutex;
use per_thread::PerThread;

use super::scheduler::{Loan, Scheduler};
use super::{Qos, QosReport, wire_size};

/// A thread has loans from at most this many queues of a port.
const MAX_LOANS: usize = 8;

/// Each with the queue number that the packets ask for.
type Loans = ArrayVec<(u32, Loan), MAX_LOANS>;

#[derive(Default)]
pub struct Shaper {
    scheduler: Mutex<Scheduler>,
    /// Each is locked before the scheduler, and by another thread only to recall the loans.
    loans: PerThread<Mutex<Loans>>,
}

impl Shaper {
    /// Leaves in `batch` what the calling thread is to send now: those of its packets that may go at once,
    /// and its earlier ones whose time has come. If frames wait, says when to call again.
    pub fn shape(&self, id: u32, batch: &mut Batch, now: u64, drops: &mut Drops) -> Option<u64> {
        let (mut loans, size) = (self.loans.get_or(Mutex::default).lock(), wire_size(batch));
        let loan = loans.iter_mut().find(|(asked, _)| *asked == id);
        if !batch.is_empty() && loan.is_some_and(|(_, loan)| loan.pay(size, now)) {
            return None;
        }
        let (mut scheduler, thread) = (self.scheduler.lock(), per_thread::number());
        loans.retain(|(asked, loan)| {
            let is_kept = *asked != id && now < loan.until;
            if !is_kept {
                scheduler.take_back(loan);
            }
            is_kept
        });
        scheduler.offer(thread, id, batch, now, drops);
        let due = scheduler.release(thread, batch, now, drops);
        if size.packets > 0 && !loans.is_full() {
            loans.extend(scheduler.lend(thread, id, size, now).map(|loan| (id, loan)));
        }
        due
    }

    fn recall_loans(&self) {
        for loans in self.loans.iter() {
            loans.lock().drain(..).for_each(|(_, loan)| self.scheduler.lock().take_back(&loan));
        }
    }

    /// Queues that stay keep their counters and frames. Returns how many frames were lost with others.
    pub fn configure(&self, qos: &Qos, link_rate: u64, now: u64) -> usize {
        self.recall_loans();
        self.scheduler.lock().configure(qos, link_rate, now)
    }

    /// Empties the queues, and returns how many frames they held.
    pub fn discard(&self) -> usize {
        self.scheduler.lock().discard()
    }

    pub fn report(&self, now: u64) -> QosReport {
        self.recall_loans();
        self.scheduler.lock().report(now)
    }
}
