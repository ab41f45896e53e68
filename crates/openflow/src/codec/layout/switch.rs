//! The switch's features, configuration and description.

use flow::Version::{V10, V11, V12, V13};

use super::ports;
use crate::Result;
use crate::codec::coder::Coder;
use crate::error::Error;
use crate::model::*;

pub fn features(c: &mut Coder, features: &mut Features) -> Result<()> {
    c.number(&mut features.datapath_id)?;
    c.number(&mut features.buffers)?;
    c.number(&mut features.tables)?;
    if c.since(V13) { c.number(&mut features.auxiliary_id) } else { c.pad(1) }?;
    c.pad(2)?;
    capabilities(c, &mut features.capabilities)?;
    if c.version() == V10 { c.number(&mut features.actions) } else { c.pad(4) }?;
    if c.since(V13) { Ok(()) } else { c.list(&mut features.ports, ports::description) }
}

fn capabilities(c: &mut Coder, value: &mut Capabilities) -> Result<()> {
    let since_14 = Capabilities::BUNDLES | Capabilities::FLOW_MONITORING;
    let absent = match c.version() {
        V10 | V11 => since_14 | Capabilities::PORT_BLOCKED,
        V12 | V13 => since_14 | Capabilities::ARP_MATCH_IP,
        _ => Capabilities::ARP_MATCH_IP,
    };
    // The two share a bit.
    let (stp, groups) = (Capabilities::STP, Capabilities::GROUP_STATS);
    if c.version() == V10 {
        value.set(groups, value.contains(stp));
    }
    c.flags(value, !(absent | stp))?;
    if c.version() == V10 && value.contains(groups) {
        value.toggle(stp | groups);
    }
    Ok(())
}

pub fn config(c: &mut Coder, config: &mut SwitchConfig) -> Result<()> {
    const FRAGS: u16 = 3;
    let invalid_ttl = if c.since(V13) { 0 } else { 4 };
    let flags =
        u16::from(config.frags) | (u16::from(config.invalid_ttl_to_controller) * invalid_ttl);
    let flags = c.exchange(flags)?;
    c.expect(flags & !(FRAGS | invalid_ttl) == 0, Error::OFPSCFC_BAD_FLAGS)?;
    config.frags = (flags & FRAGS).try_into().unwrap_or_default();
    config.invalid_ttl_to_controller = flags & invalid_ttl != 0;
    c.number(&mut config.miss_send_len)
}

pub fn description(c: &mut Coder, description: &mut Description) -> Result<()> {
    c.text(&mut description.manufacturer, 256)?;
    c.text(&mut description.hardware, 256)?;
    c.text(&mut description.software, 256)?;
    c.text(&mut description.serial, 32)?;
    c.text(&mut description.datapath, 256)
}
