//! Reading meter-mods.

use flow::parse_error;
use flow::text::{Result, pairs, parse_number};

use crate::model::*;

/// The meters that have a name.
pub(in crate::text) const NAMED_METERS: [(&str, u32); 3] =
    [("all", ALL_METERS), ("controller", CONTROLLER_METER), ("slowpath", SLOWPATH_METER)];

/// Reads a meter-mod. A deletion has only an id, which defaults to every meter.
pub fn parse_meter_mod(text: &str, command: MeterCommand) -> Result<MeterMod> {
    let is_delete = command == MeterCommand::Delete;
    let (head, bands) = match text.split_once("band") {
        _ if is_delete => (text, ""),
        Some((head, rest)) => (head, rest.split_once('=').map_or("", |(_, bands)| bands)),
        None => return Err(parse_error!("must specify bands")),
    };
    let mut meter =
        MeterConfig { id: if is_delete { ALL_METERS } else { 0 }, ..MeterConfig::default() };
    for (key, value) in pairs(head) {
        match MeterFlags::from_name(&key.to_ascii_uppercase()) {
            Some(flag) if !is_delete => meter.flags |= flag,
            _ if value.is_empty() => return Err(parse_error!("field {key} missing value")),
            _ if key == "meter" => meter.id = parse_id(value)?,
            _ => return Err(parse_error!("unknown keyword {key}")),
        }
    }
    if meter.id == 0 {
        return Err(parse_error!("must specify 'meter'"));
    }
    if !is_delete {
        if meter.flags.contains(MeterFlags::KBPS) == meter.flags.contains(MeterFlags::PKTPS) {
            return Err(parse_error!("meter must specify either 'kbps' or 'pktps'"));
        }
        meter.bands = parse_bands(bands)?;
        meter.bands.iter().try_for_each(|band| check_band(band, meter.flags))?;
    }
    Ok(MeterMod { command, meter })
}

fn parse_id(text: &str) -> Result<u32> {
    if let Some((_, id)) = NAMED_METERS.iter().find(|(name, _)| *name == text) {
        return Ok(*id);
    }
    match parse_number(text, "meter")? {
        id @ 1..=MAX_METER => Ok(id),
        _ => Err(parse_error!("invalid value for meter")),
    }
}

fn parse_bands(text: &str) -> Result<Vec<Band>> {
    let mut bands: Vec<Band> = Vec::new();
    for (key, value) in pairs(text) {
        match (key, bands.last_mut()) {
            _ if value.is_empty() => return Err(parse_error!("field {key} missing value")),
            ("type", _) => {
                let kind = BandType::from_name(value)
                    .ok_or_else(|| parse_error!("field {key} unknown value {value}"))?;
                bands.push(Band { kind, ..Band::default() });
            }
            ("rate", Some(band)) => band.rate = parse_number(value, key)?,
            ("burst_size", Some(band)) => band.burst = parse_number(value, key)?,
            ("prec_level", Some(band)) => band.precedence = parse_number(value, key)?,
            (_, None) => return Err(parse_error!("band must start with 'type'")),
            _ => return Err(parse_error!("unknown keyword {key}")),
        }
    }
    if bands.is_empty() { Err(parse_error!("meter must have bands")) } else { Ok(bands) }
}

fn check_band(band: &Band, flags: MeterFlags) -> Result<()> {
    let complaint =
        match (band.kind, band.precedence, band.burst, flags.contains(MeterFlags::BURST)) {
            (BandType::DscpRemark, 0, ..) => "'dscp_remark' band must have 'prec_level'",
            (BandType::Drop, 1.., ..) => "Only 'dscp_remark' band may have 'prec_level'",
            _ if band.rate == 0 => "band must have 'rate'",
            (.., 0, true) => "band must have 'burst_size' when 'burst' flag is set",
            (.., 1.., false) => "band may have 'burst_size' only when 'burst' flag is set",
            _ => return Ok(()),
        };
    Err(parse_error!("{complaint}"))
}
