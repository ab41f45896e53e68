//! The serial numbers that tell whether a [lease](crate::Lease) still holds.
//!
//! They lie apart from the slots, so that many fit in the processor's cache, and so that reading one
//! does not compete with the thread that locks the connection.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;
use zerocopy::FromZeros;

use super::MAX_SLOTS;

/// The number of a slot that nobody has a lease on.
const REVOKED: u32 = 0;

pub(crate) struct Serials {
    /// Only the pages that a lease has been issued in take memory.
    by_slot: Box<[AtomicU32; MAX_SLOTS as usize]>,
    /// Holders give a lease up within seconds of its last use, long before this wraps around.
    next: CachePadded<AtomicU32>,
}

impl Default for Serials {
    fn default() -> Self {
        let by_slot = FromZeros::new_box_zeroed().expect("address space for the serial numbers");
        Self { by_slot, next: CachePadded::default() }
    }
}

impl Serials {
    #[inline(always)]
    fn of(&self, slot: u32) -> &AtomicU32 {
        &self.by_slot[(slot % MAX_SLOTS) as usize]
    }

    #[inline(always)]
    pub fn get(&self, slot: u32) -> u32 {
        self.of(slot).load(Acquire)
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        packet::prefetch(self.of(slot));
    }

    /// The slot's number, which it is given if it has none. The slot must be locked.
    pub fn issue(&self, slot: u32) -> u32 {
        while self.get(slot) == REVOKED {
            self.of(slot).store(self.next.fetch_add(1, Relaxed), Release);
        }
        self.get(slot)
    }

    /// Ends all leases on a slot, which must be locked.
    #[inline]
    pub fn revoke(&self, slot: u32) {
        if self.get(slot) != REVOKED {
            self.of(slot).store(REVOKED, Release);
        }
    }
}
