//! The serial numbers that tell whether a [lease](crate::Lease) still holds.
//!
//! They lie apart from the slots, so that many fit in the processor's cache, and so that reading one
//! does not compete with the thread that locks the connection.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use zerocopy::FromZeros;

use super::MAX_SLOTS;

/// A slot's number is odd while there may be leases on it, and rises at each change of that. Holders give
/// a lease up within seconds of its last use, long before the number wraps around.
pub(crate) struct Serials {
    /// Only the pages that a lease has been issued in take memory.
    by_slot: Box<[AtomicU32; MAX_SLOTS as usize]>,
}

impl Default for Serials {
    fn default() -> Self {
        Self { by_slot: FromZeros::new_box_zeroed().expect("address space for the serial numbers") }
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

    /// The number for a lease on a slot, which must be locked.
    pub fn issue(&self, slot: u32) -> u32 {
        let serial = self.get(slot);
        if serial & 1 == 0 {
            self.of(slot).store(serial | 1, Release);
        }
        serial | 1
    }

    /// Ends all leases on a slot, which must be locked.
    #[inline]
    pub fn revoke(&self, slot: u32) {
        let serial = self.get(slot);
        if serial & 1 == 1 {
            self.of(slot).store(serial.wrapping_add(1), Release);
        }
    }
}
