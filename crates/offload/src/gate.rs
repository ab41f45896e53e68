//! A kernel flow's slot in shared memory: whether the flow may run, and what it has counted.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use conntrack::{SegmentNumbers, Shortcut};
use megaflow::Counts;

use crate::maps::Maps;
use crate::records::{stage, word};

/// A gate opens at most once, and only if nobody has closed it before. Slots are reused, so it knows
/// its own by a serial number, and does nothing once that has gone.
pub struct Gate {
    maps: Arc<Maps>,
    pub slot: u32,
    /// In the bits above the stage.
    serial: u64,
}

impl Gate {
    /// No program may be using the slot. `serial` is not zero.
    pub fn new(maps: Arc<Maps>, slot: u32, serial: u64) -> Self {
        let gate = Self { maps, slot, serial: serial * (stage::BITS + 1) };
        gate.release();
        gate.word(word::STATE).store(gate.serial | stage::PREPARING, SeqCst);
        gate
    }

    fn word(&self, index: usize) -> &AtomicU64 {
        &self.maps.slots.entries()[self.slot as usize][index]
    }

    pub fn open(&self) {
        let (from, to) = (self.serial | stage::PREPARING, self.serial | stage::OPEN);
        _ = self.word(word::STATE).compare_exchange(from, to, SeqCst, SeqCst);
    }

    pub fn is_preparing(&self) -> bool {
        self.word(word::STATE).load(SeqCst) == self.serial | stage::PREPARING
    }

    pub fn is_closed(&self) -> bool {
        self.word(word::STATE).load(SeqCst) == self.serial | stage::CLOSED
    }

    /// All that the flow has counted, and how many of those packets were lost.
    pub fn totals(&self) -> (Counts, u64) {
        let [packets, bytes, lost] =
            [word::PACKETS, word::BYTES, word::LOST].map(|it| self.word(it).load(SeqCst));
        (Counts { packets, bytes }, lost)
    }

    /// Gives the slot up.
    pub fn release(&self) {
        (0..word::COUNT).for_each(|index| self.word(index).store(0, SeqCst));
    }
}

impl Shortcut for Gate {
    fn close(&self) {
        let closed =
            |state| (state & !stage::BITS == self.serial).then_some(self.serial | stage::CLOSED);
        _ = self.word(word::STATE).try_update(SeqCst, SeqCst, closed);
    }

    fn is_gone(&self) -> bool {
        self.word(word::STATE).load(Relaxed) & !stage::BITS != self.serial
    }

    fn last_segment(&self) -> Option<SegmentNumbers> {
        let numbers = self.word(word::SEGMENT).load(SeqCst);
        let segment = SegmentNumbers { end: (numbers >> 32) as u32, acknowledged: numbers as u32 };
        (numbers != 0 && !self.is_gone()).then_some(segment)
    }
}
