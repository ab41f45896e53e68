//! The status of bridges, controllers and mirrors.

use agent::Agent;
use ovsdb::{Client, Datum, Uuid};
use switch::{BridgeId, Switch};

use crate::config::BridgeConfig;
use crate::running::Running;

/// Writes a bridge's datapath ID, or why it does not run.
pub fn write_bridge(database: &mut Client, running: &Running, name: &str) {
    if let Some(bridge) = running.bridges.get(name)
        && let Some(id) = bridge.datapath_id
    {
        database.write("Bridge", bridge.config.row, "datapath_id", format!("{id:016x}"));
        database.write("Bridge", bridge.config.row, "datapath_version", "<built-in>");
    } else if let Some(error) = running.refusals.get(name)
        && let Some(row) = database.replica().named("Bridge", name).cloned()
    {
        database.write_row(&row, "status", Datum::map([("error", error.as_str())]));
        database.write_row(&row, "datapath_id", Datum::default());
    }
}

pub fn write_controllers(database: &mut Client, bridge: &BridgeConfig, agent: &Agent) {
    for controller in &bridge.controllers {
        let state = agent.status(&controller.target);
        let facts = state.iter().flat_map(|state| &state.status);
        let facts = facts.map(|(key, value)| (*key, value.as_str()));
        let mut write =
            |column, value: Datum| database.write("Controller", controller.row, column, value);
        write("is_connected", state.as_ref().is_some_and(|state| state.connected).into());
        write("role", state.as_ref().map(|state| state.role).into());
        write("status", Datum::map(facts.chain(controller.notes.pairs())));
    }
}

pub fn write_mirrors(database: &mut Client, switch: &Switch, bridge: BridgeId) {
    let Some(bridge) = switch.bridge(bridge) else { return };
    for (id, counts) in bridge.mirror_stats() {
        let counters = Datum::map([("tx_bytes", counts.bytes), ("tx_packets", counts.packets)]);
        database.write("Mirror", Uuid::from_u128(id), "statistics", counters);
    }
}
