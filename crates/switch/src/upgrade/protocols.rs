//! The states of a bridge's link protocols. Its neighbours notice nothing of a takeover.

use std::io;

use serde::{Deserialize, Serialize};
use takeover::SavedState;

use super::section::section;
use crate::monitors::MonitorRecord;
use crate::ports::PortsMut;
use crate::stp::StpRecord;

#[derive(Serialize, Deserialize)]
struct Links {
    watches: Vec<MonitorRecord>,
    tree: Option<StpRecord>,
}

pub(super) fn save(bridge: &PortsMut, state: &mut SavedState) -> io::Result<()> {
    let (protocols, name) = (&bridge.protocols, &bridge.view.name);
    let links = Links { watches: protocols.monitors.save()?, tree: protocols.stp.save()? };
    state.put(section("links", name), &links)?;
    state.put(section("bonds", name), &protocols.bonds.save(&bridge.view)?)?;
    save_listeners(bridge, state)
}

pub(super) fn restore(bridge: &mut PortsMut, state: &mut SavedState) -> io::Result<()> {
    if let Some(Links { watches, tree }) = state.take(&section("links", &bridge.view.name))? {
        let mut edits = bridge.protocols.monitors.restore(watches)?;
        if let Some(record) = tree {
            edits.extend(bridge.protocols.stp.restore(record, bridge.ports)?);
        }
        bridge.apply(edits);
    }
    let records = state.take(&section("bonds", &bridge.view.name))?.unwrap_or_default();
    let edits = bridge.protocols.bonds.restore(records, bridge.ports)?;
    bridge.apply(edits);
    restore_listeners(bridge, state, true)
}

pub(super) fn save_listeners(bridge: &PortsMut, state: &mut SavedState) -> io::Result<()> {
    state.put(section("multicast", &bridge.view.name), &bridge.protocols.snooping.save())
}

/// With `replaces`, they are all that the multicast table is to have.
pub(super) fn restore_listeners(
    bridge: &mut PortsMut,
    state: &mut SavedState,
    replaces: bool,
) -> io::Result<()> {
    let records = state.take(&section("multicast", &bridge.view.name))?;
    let edit = records.and_then(|records| bridge.protocols.snooping.restore(records, replaces));
    bridge.apply(edit);
    Ok(())
}
