//! Carries out meter-mods.

use std::sync::Arc;

use datapath::{Limit, Meter, Millis, Unit};
use openflow::{
    ALL_METERS, BandType, CONTROLLER_METER, Error, MeterCommand, MeterConfig, MeterFlags, MeterMod,
    RemovalReason, SLOWPATH_METER,
};

use super::BridgeMut;
use super::index::Referent;
use super::transaction::Transaction;
use crate::journal::Restorable;
use crate::tag::Subject;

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

pub(super) struct MeterEntry {
    pub config: MeterConfig,
    pub meter: Arc<Meter>,
    pub created: Millis,
}

impl BridgeMut<'_> {
    /// No transaction may be under way.
    pub fn modify_meter(&mut self, request: MeterMod) -> Result<(), Error> {
        let (config, id) = (&request.meter, request.meter.id);
        check_id(&request)?;
        let (meter, created) = match (request.command, self.meters.get(&id)) {
            (MeterCommand::Delete, _) => {
                return self.transact(&[], |transaction| {
                    transaction.delete_meter(id);
                    Ok(())
                });
            }
            (MeterCommand::Add, Some(old))
                if self.tally.restored.contains(&Restorable::Meter(id)) =>
            {
                (Arc::clone(&old.meter), self.clock.now())
            }
            (MeterCommand::Add, Some(_)) => return Err(Error::OFPMMFC_METER_EXISTS),
            (MeterCommand::Add, None) => (Arc::new(Meter::new(id)), self.clock.now()),
            (MeterCommand::Modify, Some(old)) => (Arc::clone(&old.meter), old.created),
            (MeterCommand::Modify, None) => return Err(Error::OFPMMFC_UNKNOWN_METER),
        };
        check_bands(config)?;
        if let Some(enough) = lacking_burst(config) {
            tracing::warn!(target: "ofproto", "{}: meter {id}: with so small a burst TCP may fall far short of the rate; use burst_size={enough} or more", self.name);
        }
        let unit =
            if config.flags.contains(MeterFlags::PKTPS) { Unit::Packets } else { Unit::Kilobits };
        let limits = config.bands.iter().map(|band| {
            let has_burst = config.flags.contains(MeterFlags::BURST) && band.burst > 0;
            let remark = (band.kind == BandType::DscpRemark).then_some(band.precedence);
            Limit { rate: band.rate, burst: if has_burst { band.burst } else { band.rate }, remark }
        });
        // Megaflows hold the meter itself, so they need not know of a new rate.
        let remarked = meter.remarks();
        meter.configure(unit, limits);
        if request.command == MeterCommand::Add || meter.remarks() != remarked {
            self.bridge.view_mut().meters.insert_mut(id, Arc::clone(&meter));
            self.publish(&[Subject::Meter(id).change(self.id())]);
        }
        self.bridge.meters.insert(id, MeterEntry { config: request.meter, meter, created });
        self.bridge.tally.restored.remove(&Restorable::Meter(id));
        self.record(vec![self.meter_entry(id)], 0);
        Ok(())
    }
}

impl Transaction {
    /// `id` may stand for all.
    pub(super) fn delete_meter(&mut self, id: u32) {
        let ids =
            if id == ALL_METERS { self.view.meters.keys().copied().collect() } else { vec![id] };
        for id in ids {
            self.view_mut().meters.remove_mut(&id);
            self.remove_referrers(Referent::Meter(id), RemovalReason::MeterDelete);
            self.touched.push(Referent::Meter(id));
            self.invalidations.push(Subject::Meter(id).change(self.view.id));
        }
    }
}

pub(super) fn check_id(request: &MeterMod) -> Result<(), Error> {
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
