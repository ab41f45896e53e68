//! Where poll-mode threads leave things for the export thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use per_thread::PerThread;
use runtime::coverage::Counter;

pub(super) static OVERFLOW: Counter = Counter::new("export_overflow");

/// Each thread has a buffer of its own. The export thread holds its lock only to swap the
/// contents for empty ones, so a thread neither waits for long nor, once warm, allocates.
#[derive(Default)]
pub(super) struct Buffers<T> {
    /// The one that the thread fills, and a spare.
    pairs: PerThread<[Mutex<T>; 2]>,
    lost: AtomicU64,
}

impl<T: Default> Buffers<T> {
    /// `fill` returns the number of packets that it found no room for.
    #[inline]
    pub fn fill(&self, fill: impl FnOnce(&mut T) -> u64) {
        let lost = fill(&mut self.pairs.get_or(Default::default)[0].lock());
        if lost > 0 {
            self.lost.fetch_add(lost, Relaxed);
            OVERFLOW.add(lost);
        }
    }

    /// `take` must leave each buffer's contents empty.
    pub fn empty(&self, mut take: impl FnMut(&mut T)) {
        for [buffer, spare] in self.pairs.iter() {
            let spare = &mut *spare.lock();
            std::mem::swap(&mut *buffer.lock(), spare);
            take(spare);
        }
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}
