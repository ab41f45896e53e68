//! One shard's connections by zone, so that flushing or listing a zone costs what the zone holds.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use ahash::AHashMap;
use flow::Narrow;

use super::Chunks;
use super::slots::CHUNK;

/// Where each slot is in its zone's list. An item belongs to whoever has locked the slot's shard.
pub(super) type Places = Chunks<AtomicU32, CHUNK>;

#[derive(Default)]
pub(super) struct Zones(AHashMap<u16, Vec<u32>>);

impl Zones {
    pub fn slots(&self, zone: u16) -> &[u32] {
        self.0.get(&zone).map_or(&[], |slots| slots)
    }

    pub fn insert(&mut self, zone: u16, slot: u32, places: &Places) {
        let slots = self.0.entry(zone).or_default();
        places.get_or_make(slot as usize).store(slots.len().narrow::<u32>(), Relaxed);
        slots.push(slot);
    }

    pub fn remove(&mut self, zone: u16, slot: u32, places: &Places) {
        let Some(slots) = self.0.get_mut(&zone) else { return };
        let place = places.get_or_make(slot as usize).load(Relaxed);
        slots.swap_remove(place as usize);
        if let Some(moved) = slots.get(place as usize) {
            places.get_or_make(*moved as usize).store(place, Relaxed);
        }
        if slots.is_empty() {
            self.0.remove(&zone);
        } else if slots.len() < slots.capacity() / 8 {
            slots.shrink_to(2 * slots.len());
        }
    }
}
