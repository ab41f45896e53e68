//! One home's connections by zone, so that flushing or listing a zone costs what the zone holds.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use ahash::AHashMap;
use flow::Narrow;

use super::slots::CHUNK;
use super::{Chunks, MAX_SLOTS};

/// For each slot, its home and where it is in its zone's list there. Only whoever has locked that
/// home changes an item.
pub(super) struct Places(Chunks<AtomicU32, CHUNK>);

impl Default for Places {
    fn default() -> Self {
        Self(Chunks::new(MAX_SLOTS as usize))
    }
}

impl Places {
    fn of(&self, slot: u32) -> &AtomicU32 {
        self.0.get_or_make(slot as usize)
    }

    pub fn home_of(&self, slot: u32) -> usize {
        (self.of(slot).load(Relaxed) / MAX_SLOTS) as usize
    }

    /// Takes out the memory of a chunk of slots that are all free.
    pub fn release(&mut self, first: usize) -> Option<Box<[AtomicU32; CHUNK]>> {
        self.0.release(first)
    }
}

#[derive(Default)]
pub(super) struct Zones(AHashMap<u16, Vec<u32>>);

impl Zones {
    pub fn slots(&self, zone: u16) -> &[u32] {
        self.0.get(&zone).map_or(&[], |slots| slots)
    }

    pub fn insert(&mut self, zone: u16, slot: u32, home: usize, places: &Places) {
        let slots = self.0.entry(zone).or_default();
        places.of(slot).store((home * MAX_SLOTS as usize + slots.len()).narrow::<u32>(), Relaxed);
        slots.push(slot);
    }

    pub fn remove(&mut self, zone: u16, slot: u32, places: &Places) {
        let Some(slots) = self.0.get_mut(&zone) else { return };
        let place = places.of(slot).load(Relaxed);
        let index = (place % MAX_SLOTS) as usize;
        slots.swap_remove(index);
        if let Some(moved) = slots.get(index) {
            places.of(*moved).store(place, Relaxed);
        }
        if slots.is_empty() {
            self.0.remove(&zone);
        } else if slots.len() < slots.capacity() / 8 {
            slots.shrink_to(2 * slots.len());
        }
    }
}
