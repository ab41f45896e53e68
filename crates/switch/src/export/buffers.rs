//! Where poll-mode threads leave things for the export thread.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use runtime::coverage::Counter;

/// More threads than this share buffers.
const BUFFERS: usize = 16;

pub(super) static OVERFLOW: Counter = Counter::new("export_overflow");

/// Each thread has a buffer of its own. The export thread holds its lock only to swap the
/// contents for empty ones, so a thread neither waits for long nor, once warm, allocates.
#[derive(Default)]
pub(super) struct PerThread<T> {
    buffers: [CachePadded<Mutex<T>>; BUFFERS],
    spares: Mutex<[T; BUFFERS]>,
    lost: AtomicU64,
}

impl<T> PerThread<T> {
    /// `fill` returns the number of packets that it found no room for.
    #[inline]
    pub fn fill(&self, fill: impl FnOnce(&mut T) -> u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % BUFFERS);
        let lost = fill(&mut self.buffers[OWN.with(|own| *own)].lock());
        if lost > 0 {
            self.lost.fetch_add(lost, Relaxed);
            OVERFLOW.add(lost);
        }
    }

    /// `take` must leave each buffer's contents empty.
    pub fn empty(&self, mut take: impl FnMut(&mut T)) {
        for (buffer, spare) in self.buffers.iter().zip(&mut *self.spares.lock()) {
            std::mem::swap(&mut *buffer.lock(), spare);
            take(spare);
        }
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}
