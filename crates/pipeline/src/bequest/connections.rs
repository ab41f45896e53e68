//! The connection tracker's parcels.

use std::io;

use conntrack::{Conntrack, FragmentSettings, Replica, SlotRecord};
use datapath::Millis;
use handover::Parcels;
use serde::{Deserialize, Serialize};

const CONNECTIONS: &str = "connections";
const SETTINGS: &str = "conntrack";

/// What commands have set.
#[derive(Serialize, Deserialize)]
struct Settings {
    max: u32,
    default_limit: u32,
    zone_limits: Vec<(u16, u32)>,
    is_liberal: bool,
    fragments: FragmentSettings,
}

pub fn pack(records: impl Iterator<Item = SlotRecord>, parcels: &mut Parcels) -> io::Result<()> {
    let mut bytes = Vec::new();
    for record in records {
        bytes = postcard::to_extend(&record, bytes).map_err(io::Error::other)?;
    }
    parcels.put_bytes(CONNECTIONS, bytes);
    Ok(())
}

pub fn pack_settings(conntrack: &Conntrack, parcels: &mut Parcels) -> io::Result<()> {
    let limits = &conntrack.limits;
    let settings = Settings {
        max: limits.max(),
        default_limit: limits.default_limit(),
        zone_limits: limits.zone_limits().collect(),
        is_liberal: conntrack.is_liberal(),
        fragments: conntrack.fragments.settings(),
    };
    parcels.put(SETTINGS, &settings)
}

pub fn unpack(
    conntrack: &Conntrack,
    replica: &mut Replica,
    now: Millis,
    parcels: &mut Parcels,
) -> io::Result<()> {
    if let Some(settings) = parcels.take::<Settings>(SETTINGS)? {
        let limits = &conntrack.limits;
        limits.set_max(settings.max);
        limits.set_default_limit(settings.default_limit);
        settings.zone_limits.iter().for_each(|&(zone, it)| limits.set_zone_limit(zone, Some(it)));
        conntrack.set_liberal(settings.is_liberal);
        conntrack.fragments.configure(|own| *own = settings.fragments);
    }
    let bytes = parcels.take_bytes(CONNECTIONS).unwrap_or_default();
    let (mut rest, unreadable) = (&bytes[..], || io::Error::other("a connection cannot be read"));
    while !rest.is_empty() {
        let (record, after) = postcard::take_from_bytes(rest).map_err(|_| unreadable())?;
        conntrack.replicate(replica, record, now).ok_or_else(unreadable)?;
        rest = after;
    }
    Ok(())
}
