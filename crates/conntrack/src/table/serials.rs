//! The serial numbers that tell whether a [lease](crate::Lease) still holds.
//!
//! They lie apart from the slots, so that many fit in the processor's cache, and so that reading one
//! does not compete with the thread that locks the connection.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::slots::CHUNK;
use super::{Chunks, MAX_SLOTS};

/// The number of a slot that nobody has a lease on.
const REVOKED: u32 = 0;

pub(crate) struct Serials {
    by_slot: Chunks<AtomicU32, CHUNK>,
    /// Holders give a lease up within seconds of its last use, long before this wraps around.
    next: CachePadded<AtomicU32>,
}

impl Default for Serials {
    fn default() -> Self {
        Self { by_slot: Chunks::new(MAX_SLOTS as usize), next: CachePadded::default() }
    }
}

impl Serials {
    #[inline(always)]
    pub fn get(&self, slot: u32) -> u32 {
        self.by_slot.get(slot as usize).map_or(REVOKED, |serial| serial.load(Acquire))
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        self.by_slot.get(slot as usize).into_iter().for_each(packet::prefetch);
    }

    /// The slot's number, which it is given if it has none. The slot must be locked.
    pub fn issue(&self, slot: u32) -> u32 {
        let serial = self.by_slot.get_or_make(slot as usize);
        while serial.load(Relaxed) == REVOKED {
            serial.store(self.next.fetch_add(1, Relaxed), Release);
        }
        serial.load(Relaxed)
    }

    /// Ends all leases on a slot, which must be locked.
    #[inline]
    pub fn revoke(&self, slot: u32) {
        if let Some(serial) = self.by_slot.get(slot as usize) {
            serial.store(REVOKED, Release);
        }
    }

    /// Takes out the memory of a chunk of slots that are all free.
    pub fn release(&mut self, first: usize) -> Option<Box<[AtomicU32; CHUNK]>> {
        self.by_slot.release(first)
    }
}
