//! Who has each slot. A thread takes slots from a home of its own, and lists its connections by zone
//! there, so that threads which open connections at the same time write to different memory.

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::slots::{Free, Runs};
use super::zones::{Places, Zones};

pub(crate) const HOMES: usize = per_thread::THREADS;

#[derive(Default)]
struct Home {
    free: Free,
    zones: Zones,
}

pub(super) struct Homes {
    homes: [CachePadded<Mutex<Home>>; HOMES],
    pub runs: CachePadded<Runs>,
    pub places: Places,
}

impl Default for Homes {
    fn default() -> Self {
        let (runs, places) = Default::default();
        Self { homes: std::array::from_fn(|_| CachePadded::default()), runs, places }
    }
}

impl Homes {
    /// A free slot below `end`, for a connection in `zone`. Other threads' homes are the last resort.
    pub fn claim(&self, zone: u16, end: u32) -> Option<u32> {
        let own = per_thread::number();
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
