//! Who has each slot. A thread takes slots from a home of its own, and lists its connections by zone
//! there, so that threads which open connections at the same time write to different memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::slots::{Free, Runs};
use super::zones::{Places, Zones};

/// More threads than this share homes.
pub(crate) const HOMES: usize = 32;

#[derive(Default)]
struct Home {
    free: Free,
    zones: Zones,
}

#[derive(Default)]
pub(super) struct Homes {
    homes: [CachePadded<Mutex<Home>>; HOMES],
    pub runs: CachePadded<Runs>,
    pub places: Places,
}

impl Homes {
    /// A free slot below `end`, for a connection in `zone`. Other threads' homes are the last resort.
    pub fn claim(&self, zone: u16, end: u32) -> Option<u32> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed));
        let own = OWN.with(|own| *own);
        (own..own + HOMES).map(|number| number % HOMES).find_map(|number| {
            let home = &mut *self.homes[number].lock();
            let slot = home.free.take_below(end, &self.runs)?;
            home.zones.insert(zone, slot, number, &self.places);
            Some(slot)
        })
    }

    pub fn release(&self, zone: u16, slot: u32) {
        let home = &mut *self.homes[self.places.home_of(slot)].lock();
        home.zones.remove(zone, slot, &self.places);
        home.free.give(slot, &self.runs);
    }

    pub fn zone_slots(&self, home: usize, zone: u16) -> Vec<u32> {
        self.homes[home].lock().zones.slots(zone).to_vec()
    }
}
