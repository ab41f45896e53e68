//! The states of a bridge's link protocols. Its neighbours notice nothing of a takeover.

use std::io;

use handover::Parcels;
use serde::{Deserialize, Serialize};

use super::section::section;
use crate::monitors::MonitorRecord;
use crate::ports::PortsMut;
use crate::stp::StpRecord;

#[derive(Serialize, Deserialize)]
struct Links {
    watches: Vec<MonitorRecord>,
    tree: Option<StpRecord>,
}

pub(super) fn save(bridge: &PortsMut, parcels: &mut Parcels) -> io::Result<()> {
    let (protocols, name) = (&bridge.protocols, &bridge.view.name);
    let links = Links { watches: protocols.monitors.save()?, tree: protocols.stp.save()? };
    parcels.put(section("links", name), &links)?;
    parcels.put(section("bonds", name), &protocols.bonds.save(&bridge.view)?)?;
    save_listeners(bridge, parcels)
}

pub(super) fn restore(bridge: &mut PortsMut, parcels: &mut Parcels) -> io::Result<()> {
    if let Some(Links { watches, tree }) = parcels.take(&section("links", &bridge.view.name))? {
        let mut edits = bridge.protocols.monitors.restore(watches)?;
        if let Some(record) = tree {
            edits.extend(bridge.protocols.stp.restore(record, bridge.ports)?);
        }
        bridge.apply(edits);
    }
    let records = parcels.take(&section("bonds", &bridge.view.name))?.unwrap_or_default();
    let edits = bridge.protocols.bonds.restore(records, bridge.ports)?;
    bridge.apply(edits);
    restore_listeners(bridge, parcels, true)
}

pub(super) fn save_listeners(bridge: &PortsMut, parcels: &mut Parcels) -> io::Result<()> {
    parcels.put(section("multicast", &bridge.view.name), &bridge.protocols.snooping.save())
}

/// With `replaces`, they are all that the multicast table is to have.
pub(super) fn restore_listeners(
    bridge: &mut PortsMut,
    parcels: &mut Parcels,
    replaces: bool,
) -> io::Result<()> {
    let records = parcels.take(&section("multicast", &bridge.view.name))?;
    let edit = records.and_then(|records| bridge.protocols.snooping.restore(records, replaces));
    bridge.apply(edit);
    Ok(())
}
