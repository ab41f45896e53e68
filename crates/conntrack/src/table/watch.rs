//! Which slots have changed, while the table is being copied to another daemon.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::{Chunks, MAX_SLOTS};

pub(crate) struct DirtySlots {
    is_on: AtomicBool,
    /// A bit for each slot.
    touched: Chunks<AtomicU64, 4096>,
}

impl Default for DirtySlots {
    fn default() -> Self {
        Self { is_on: false.into(), touched: Chunks::new(MAX_SLOTS as usize / 64) }
    }
}

impl DirtySlots {
    pub fn set(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// To be called after the change, or before it with the slot locked.
    #[inline(always)]
    pub fn note(&self, slot: u32) {
        if self.is_on.load(Relaxed) {
            self.mark(slot);
        }
    }

    #[cold]
    fn mark(&self, slot: u32) {
        self.touched.get_or_make(slot as usize / 64).fetch_or(1 << (slot % 64), Release);
    }

    /// The slots below `end` that have been noted since they were last taken.
    pub fn take(&self, end: u32) -> Vec<u32> {
        let mut slots = Vec::new();
        for index in 0..end.div_ceil(64) {
            let word = self.touched.get(index as usize).filter(|word| word.load(Relaxed) != 0);
            let mut bits = word.map_or(0, |word| word.swap(0, AcqRel));
            while bits != 0 {
                slots.push(64 * index + bits.trailing_zeros());
                bits &= bits - 1;
            }
        }
        slots
    }
}
