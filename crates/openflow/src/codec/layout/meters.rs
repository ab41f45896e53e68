//! Meters.

use crate::Result;
use crate::codec::coder::Coder;
use crate::error::Error;
use crate::model::*;

pub fn meter_mod(c: &mut Coder, mm: &mut MeterMod) -> Result<()> {
    c.choice::<u16, _>(&mut mm.command, Error::OFPMMFC_BAD_COMMAND)?;
    if mm.command == MeterCommand::Delete {
        c.pad(2)?;
        c.number(&mut mm.meter.id)?;
        return c.skip_rest();
    }
    config(c, &mut mm.meter)?;
    let has_both_units = mm.meter.flags.contains(MeterFlags::KBPS | MeterFlags::PKTPS);
    c.expect(!has_both_units, Error::OFPMMFC_BAD_FLAGS)
}

fn config(c: &mut Coder, meter: &mut MeterConfig) -> Result<()> {
    meter.flags = MeterFlags::from_bits_retain(c.exchange(meter.flags.bits())?);
    c.number(&mut meter.id)?;
    c.list(&mut meter.bands, |c, band| {
        let start = c.mark();
        c.choice::<u16, _>(&mut band.kind, Error::OFPMMFC_BAD_BAND)?;
        let length = c.length()?;
        c.measured(start, length, |c| {
            c.numbers([&mut band.rate, &mut band.burst])?;
            c.number(&mut band.precedence)?;
            c.pad(3)
        })
    })
}

pub fn configs(c: &mut Coder, meters: &mut Vec<MeterConfig>) -> Result<()> {
    c.entries(meters, |c, meter| c.record(|c| config(c, meter)))
}

pub fn stats(c: &mut Coder, meters: &mut Vec<MeterStats>) -> Result<()> {
    c.entries(meters, |c, meter| {
        let start = c.mark();
        c.number(&mut meter.id)?;
        let length = c.length()?;
        c.measured(start, length, |c| {
            c.pad(6)?;
            c.number(&mut meter.flows)?;
            c.counts(&mut meter.counts)?;
            c.duration(&mut meter.duration)?;
            c.list(&mut meter.bands, Coder::counts)
        })
    })
}

pub fn features(c: &mut Coder, features: &mut MeterFeatures) -> Result<()> {
    c.numbers([&mut features.max_meters, &mut features.band_types])?;
    c.pad(2)?;
    c.flags(&mut features.capabilities, MeterFlags::all())?;
    c.numbers([&mut features.max_bands, &mut features.max_colors])?;
    c.pad(2)?;
    c.skip_rest()
}
