//! A bridge's meters, as controllers have set them.

use std::collections::BTreeMap;
use std::sync::Arc;

use journal::{Entry, MeterRecord, Record, Restorable};
use megaflow::{Limit, Meter, Millis, Unit};
use openflow::{
    ALL_METERS, BandType, CONTROLLER_METER, Error, MeterCommand, MeterConfig, MeterFlags, MeterMod,
    SLOWPATH_METER,
};

/// The highest meter id.
pub const MAX_METERS: u32 = 1 << 18;
pub const MAX_BANDS: u8 = 8;

/// Slower meters, in kilobits or packets a second, guard controllers and logs rather than TCP.
const SLOWEST_FOR_TCP: [u32; 2] = [100, 1000];

/// The least burst with which TCP reaches the rate of a policer or meter. TCP answers drops by
/// pausing, and needs the tokens of that pause to catch up.
pub fn burst_for_tcp(per_second: u64) -> u64 {
    per_second / 5 * 4
}

pub(crate) struct MeterEntry {
    pub config: MeterConfig,
    pub meter: Arc<Meter>,
    pub created: Millis,
    /// It is from the journal and has not been changed since, so adding it once more is no error.
    pub is_restored: bool,
}

impl MeterEntry {
    pub fn journal_entry(&self) -> Entry {
        Record::Meter(MeterRecord::of(&self.config, self.created)).into()
    }
}

#[derive(Default)]
pub(crate) struct MeterTable(BTreeMap<u32, MeterEntry>);

impl MeterTable {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// One meter, or all.
    pub fn select(&self, id: u32) -> Result<Vec<&MeterEntry>, Error> {
        if id == ALL_METERS {
            return Ok(self.0.values().collect());
        }
        Ok(vec![self.0.get(&id).ok_or(Error::OFPMMFC_UNKNOWN_METER)?])
    }

    pub fn get_mut(&mut self, id: u32) -> Option<&mut MeterEntry> {
        self.0.get_mut(&id)
    }

    /// Adds or modifies a meter of `bridge`. Says too whether megaflows must be made anew for it:
    /// they hold the meter itself, so they need not know of a new rate.
    pub fn set(
        &mut self,
        MeterMod { command, meter: config }: MeterMod,
        bridge: &str,
        now: Millis,
    ) -> Result<(&MeterEntry, bool), Error> {
        let (id, is_new) = (config.id, command == MeterCommand::Add);
        let (meter, created) = match (is_new, self.0.get(&id)) {
            (true, Some(old)) if old.is_restored => (Arc::clone(&old.meter), now),
            (true, Some(_)) => return Err(Error::OFPMMFC_METER_EXISTS),
            (true, None) => (Arc::new(Meter::new(id)), now),
            (false, Some(old)) => (Arc::clone(&old.meter), old.created),
            (false, None) => return Err(Error::OFPMMFC_UNKNOWN_METER),
        };
        check_bands(&config)?;
        if let Some(enough) = lacking_burst(&config) {
            tracing::warn!(target: "ofproto", "{bridge}: meter {id}: with so small a burst TCP may fall far short of the rate; use burst_size={enough} or more");
        }
        let unit =
            if config.flags.contains(MeterFlags::PKTPS) { Unit::Packets } else { Unit::Kilobits };
        let limits = config.bands.iter().map(|band| {
            let has_burst = config.flags.contains(MeterFlags::BURST) && band.burst > 0;
            let remark = (band.kind == BandType::DscpRemark).then_some(band.precedence);
            Limit { rate: band.rate, burst: if has_burst { band.burst } else { band.rate }, remark }
        });
        let remarked = meter.remarks();
        meter.configure(unit, limits);
        let invalidates = is_new || meter.remarks() != remarked;
        self.0.insert(id, MeterEntry { config, meter, created, is_restored: false });
        Ok((&self.0[&id], invalidates))
    }

    /// Returns the entry for the journal.
    pub fn remove(&mut self, id: u32) -> Entry {
        self.0.remove(&id);
        Record::MeterGone { id }.into()
    }

    pub fn journal_entries(&self) -> impl Iterator<Item = Entry> {
        let restored = self.0.iter().filter(|(_, it)| it.is_restored);
        let marks = restored.map(|(id, _)| Record::Restored(Restorable::Meter(*id)).into());
        self.0.values().map(MeterEntry::journal_entry).chain(marks)
    }
}

pub(crate) fn check_meter_id(request: &MeterMod) -> Result<(), Error> {
    match (request.command, request.meter.id) {
        (MeterCommand::Delete, ALL_METERS) => Ok(()),
        (_, 1..=MAX_METERS | CONTROLLER_METER | SLOWPATH_METER) => Ok(()),
        _ => Err(Error::OFPMMFC_INVALID_METER),
    }
}

/// The burst that a band which drops would need for TCP, if it has less.
fn lacking_burst(MeterConfig { flags, bands, .. }: &MeterConfig) -> Option<u64> {
    let slowest = SLOWEST_FOR_TCP[usize::from(flags.contains(MeterFlags::PKTPS))];
    let bands = bands.iter().filter(|band| band.kind == BandType::Drop && band.rate >= slowest);
    let needs = bands.map(|band| (u64::from(band.burst), burst_for_tcp(band.rate.into())));
    let lacking = needs.filter(|(burst, enough)| (1..*enough).contains(burst));
    lacking.map(|(_, enough)| enough).max().filter(|_| flags.contains(MeterFlags::BURST))
}

fn check_bands(config: &MeterConfig) -> Result<(), Error> {
    match &config.bands[..] {
        bands if bands.len() > MAX_BANDS.into() => Err(Error::OFPMMFC_OUT_OF_BANDS),
        _ if !MeterFlags::all().contains(config.flags) => Err(Error::OFPMMFC_BAD_FLAGS),
        [] => Err(Error::OFPMMFC_BAD_BAND),
        bands if bands.iter().any(|band| band.rate == 0) => Err(Error::OFPMMFC_BAD_RATE),
        _ => Ok(()),
    }
}
