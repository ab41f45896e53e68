//! How many connections there are and may be, in all and in each zone.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use flow::Narrow;
use packet::DropReason;

use crate::table::{Chunks, MAX_CONNECTIONS};

const DEFAULT_MAX: u32 = 3_000_000;

#[derive(Default)]
struct Zone {
    count: AtomicU32,
    /// One more than the zone's own limit, or zero if it has none.
    limit: AtomicU64,
}

/// A zone's limit of zero means that there is none.
pub struct Limits {
    count: CachePadded<AtomicU32>,
    max: AtomicU32,
    default_limit: AtomicU32,
    zones: Chunks<Zone, 256>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            count: CachePadded::default(),
            max: DEFAULT_MAX.into(),
            default_limit: 0.into(),
            zones: Chunks::new(1 << u16::BITS),
        }
    }
}

impl Limits {
    /// With those that have expired since the last sweep.
    pub fn count(&self) -> u32 {
        self.count.load(Relaxed)
    }

    pub fn max(&self) -> u32 {
        self.max.load(Relaxed)
    }

    /// Connections beyond a lowered limit stay until they end.
    pub fn set_max(&self, max: u32) {
        self.max.store(max.min(MAX_CONNECTIONS), Relaxed);
    }

    pub fn default_limit(&self) -> u32 {
        self.default_limit.load(Relaxed)
    }

    pub fn set_default_limit(&self, limit: u32) {
        self.default_limit.store(limit, Relaxed);
    }

    pub fn zone_count(&self, zone: u16) -> u32 {
        self.zones.get(zone.into()).map_or(0, |zone| zone.count.load(Relaxed))
    }

    /// The zone's own limit.
    pub fn zone_limit(&self, zone: u16) -> Option<u32> {
        self.zones
            .get(zone.into())?
            .limit
            .load(Relaxed)
            .checked_sub(1)
            .map(|limit| limit.narrow::<u32>())
    }

    /// The zones that have their own.
    pub fn zone_limits(&self) -> impl Iterator<Item = (u16, u32)> {
        self.known_zones().filter_map(|zone| Some((zone, self.zone_limit(zone)?)))
    }

    /// The zones that have connections.
    pub fn zones_in_use(&self) -> impl Iterator<Item = u16> {
        self.known_zones().filter(|zone| self.zone_count(*zone) > 0)
    }

    fn known_zones(&self) -> impl Iterator<Item = u16> {
        let chunks =
            (0..=u16::MAX).step_by(256).filter(|it| self.zones.get((*it).into()).is_some());
        chunks.flat_map(|first| first..=first + 255)
    }

    pub fn set_zone_limit(&self, zone: u16, limit: Option<u32>) {
        let stored = limit.map_or(0, |limit| u64::from(limit) + 1);
        self.zones.get_or_make(zone.into()).limit.store(stored, Relaxed);
    }

    /// Counts one connection more, if there is room.
    pub(crate) fn reserve(&self, zone: u16) -> Result<(), DropReason> {
        // Adding at once fetches the line from another core once, where comparing first does so twice.
        let take = |count: &AtomicU32, limit: u32| {
            let has_room = count.fetch_add(1, Relaxed) < limit;
            if !has_room {
                count.fetch_sub(1, Relaxed);
            }
            has_room
        };
        let limit = match self.zone_limit(zone).unwrap_or_else(|| self.default_limit()) {
            0 => u32::MAX,
            limit => limit,
        };
        let in_zone = &self.zones.get_or_make(zone.into()).count;
        if !take(in_zone, limit) {
            return Err(DropReason::CtZoneLimit);
        }
        if !take(&self.count, self.max()) {
            in_zone.fetch_sub(1, Relaxed);
            return Err(DropReason::CtTableFull);
        }
        Ok(())
    }

    /// Counts one connection more, whatever the limits.
    pub(crate) fn count_in(&self, zone: u16) {
        self.zones.get_or_make(zone.into()).count.fetch_add(1, Relaxed);
        self.count.fetch_add(1, Relaxed);
    }

    pub(crate) fn release(&self, zone: u16) {
        self.zones.get_or_make(zone.into()).count.fetch_sub(1, Relaxed);
        self.count.fetch_sub(1, Relaxed);
    }
}
