//! Mirrors and flow export, which name ports and so follow them.

use ovsdb::{Datum, Uuid};

use super::Vswitch;

impl Vswitch {
    pub(super) fn configure_monitoring(&mut self, name: &str) {
        let Some(bridge) = self.bridges.get(name) else { return };
        let replica = self.database.replica();
        let numbers = |port| {
            let port = replica.row("Port", port);
            let rows = port.into_iter().flat_map(|port| replica.children(port, "interfaces"));
            let places = rows.filter_map(|row| self.interfaces.get(row.str("name"))?.place);
            places.filter(|place| place.bridge == bridge.id).map(|place| place.number).collect()
        };
        let mirrors: Vec<_> = bridge.config.mirrors.iter().map(|it| it.settings(numbers)).collect();
        if let Some(mut tables) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            tables.view_mut().set_mirrors(&mirrors);
            if let Err(error) = tables.set_exports(&bridge.config.exports) {
                tracing::error!(target: "bridge", "bridge {name}: cannot start flow export: {error}");
            }
        }
        self.report_mirrors(name);
    }

    pub(super) fn report_mirrors(&mut self, name: &str) {
        let switch = self.switch.borrow();
        let Some(bridge) = self.bridges.get(name).and_then(|it| switch.bridge(it.id)) else {
            return;
        };
        for (id, counts) in bridge.mirror_stats() {
            let counters = Datum::map([("tx_bytes", counts.bytes), ("tx_packets", counts.packets)]);
            self.database.write("Mirror", Uuid::from_u128(id), "statistics", counters);
        }
    }
}
