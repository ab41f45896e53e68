//! How many connections there are and may be, in all and in each zone.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use flow::Narrow;
use packet::DropReason;
use per_thread::Quotas;

use crate::table::{Chunks, MAX_CONNECTIONS};

const DEFAULT_MAX: u32 = 3_000_000;
const ZONES: usize = 1 << u16::BITS;
/// The counter of all connections, which follows those of the zones.
const ALL: usize = ZONES;

/// A zone's limit of zero means that there is none.
pub struct Limits {
    counts: Quotas,
    max: AtomicU32,
    default_limit: AtomicU32,
    /// One more than each zone's own limit, or zero if it has none.
    zone_limits: Chunks<AtomicU64, 256>,
    are_managed: AtomicBool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            counts: Quotas::new(ZONES + 1),
            max: DEFAULT_MAX.into(),
            default_limit: 0.into(),
            zone_limits: Chunks::new(ZONES),
            are_managed: false.into(),
        }
    }
}

impl Limits {
    /// With those that have expired since the last sweep.
    pub fn count(&self) -> u32 {
        self.counts.count(ALL).narrow::<u32>()
    }

    pub fn max(&self) -> u32 {
        self.max.load(Relaxed)
    }

    /// Connections beyond a lowered limit stay until they end.
    pub fn set_max(&self, max: u32) {
        self.max.store(max.min(MAX_CONNECTIONS), Relaxed);
        self.counts.note_new_limit();
    }

    pub fn default_limit(&self) -> u32 {
        self.default_limit.load(Relaxed)
    }

    pub fn set_default_limit(&self, limit: u32) {
        self.default_limit.store(limit, Relaxed);
        self.counts.note_new_limit();
    }

    /// Whether the zones' limits come from the database.
    pub fn are_managed(&self) -> bool {
        self.are_managed.load(Relaxed)
    }

    pub fn set_managed(&self, are_managed: bool) {
        self.are_managed.store(are_managed, Relaxed);
    }

    pub fn zone_count(&self, zone: u16) -> u32 {
        self.counts.count(zone.into()).narrow::<u32>()
    }

    /// The zone's own limit.
    pub fn zone_limit(&self, zone: u16) -> Option<u32> {
        let stored = self.zone_limits.get(zone.into())?.load(Relaxed);
        stored.checked_sub(1).map(|limit| limit.narrow::<u32>())
    }

    /// The zones that have their own.
    pub fn zone_limits(&self) -> impl Iterator<Item = (u16, u32)> {
        self.known_zones().filter_map(|zone| Some((zone, self.zone_limit(zone)?)))
    }

    /// The zones that have connections.
    pub fn zones_in_use(&self) -> impl Iterator<Item = u16> {
        self.known_zones().filter(|zone| self.zone_count(*zone) > 0)
    }

    /// Among them are all that have had a limit or a connection.
    fn known_zones(&self) -> impl Iterator<Item = u16> {
        let is_known = |zone: &u16| self.zone_limits.get((*zone).into()).is_some();
        (0..=u16::MAX).step_by(256).filter(is_known).flat_map(|first| first..=first + 255)
    }

    pub fn set_zone_limit(&self, zone: u16, limit: Option<u32>) {
        let stored = limit.map_or(0, |limit| u64::from(limit) + 1);
        self.zone_limits.get_or_make(zone.into()).store(stored, Relaxed);
        self.counts.note_new_limit();
    }

    /// Counts one connection more, if there is room.
    pub(crate) fn reserve(&self, zone: u16) -> Result<(), DropReason> {
        let zone_limit = || {
            self.zone_limits.get_or_make(zone.into());
            match self.zone_limit(zone).unwrap_or_else(|| self.default_limit()) {
                0 => u32::MAX,
                limit => limit,
            }
        };
        if !self.counts.take(zone.into(), 1, zone_limit) {
            return Err(DropReason::CtZoneLimit);
        }
        if !self.counts.take(ALL, 1, || self.max()) {
            self.counts.give_back(zone.into(), 1);
            return Err(DropReason::CtTableFull);
        }
        Ok(())
    }

    /// Counts one connection more, whatever the limits.
    pub(crate) fn count_in(&self, zone: u16) {
        self.zone_limits.get_or_make(zone.into());
        [zone.into(), ALL].into_iter().for_each(|counter| self.counts.force(counter, 1));
    }

    pub(crate) fn release(&self, zone: u16) {
        [zone.into(), ALL].into_iter().for_each(|counter| self.counts.give_back(counter, 1));
    }
}
