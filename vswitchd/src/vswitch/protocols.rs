//! The columns that the link protocols and spanning trees fill.

use ovsdb::Datum;
use protocols::cfm;
use protocols::tree::Protocol;
use switch::{BondStatus, LinkStatus, TreeStatus};

use super::Vswitch;
use super::interfaces::Interface;
use crate::config::Notes;

impl Vswitch {
    /// `name` is an interface's, and may also be a bridge's.
    pub(super) fn report_protocols(&mut self, name: &str) {
        self.report_bridge_status(name);
        self.report_bond(name);
        let Some(Interface { config, place, .. }) = self.interfaces.get(name) else { return };
        let Some((row, port_row)) = config.rows else { return };
        let LinkStatus { bfd, cfm, tree } = place
            .map(|place| self.switch.borrow().link_status(place.bridge, place.number))
            .unwrap_or_default();
        self.database.write("Interface", row, "bfd_status", Datum::map(bfd));
        for (column, value) in cfm_columns(cfm.as_ref()) {
            self.database.write("Interface", row, column, value);
        }
        let counters = |protocol| {
            let ours = tree.iter().filter(|tree| tree.protocol == protocol);
            Datum::map(ours.flat_map(|tree| tree.statistics.iter().copied()))
        };
        let statistics = [
            ("statistics", counters(Protocol::Stp)),
            ("rstp_statistics", counters(Protocol::Rstp)),
        ];
        for (column, value) in
            status(tree.as_ref(), &config.port_notes).into_iter().chain(statistics)
        {
            self.database.write("Port", port_row, column, value);
        }
    }

    fn report_bond(&mut self, name: &str) {
        let Some(Interface { config, place, .. }) = self.interfaces.get(name) else { return };
        let Some((row, port_row)) = config.rows else { return };
        let status = place.map(|it| self.switch.borrow().bond_status(it.bridge, it.number));
        let BondStatus { active_mac, lacp_current } = status.unwrap_or_default();
        self.database.write("Interface", row, "lacp_current", lacp_current);
        // A member that does not run yet knows nothing of its bond.
        if active_mac.is_some()
            || config.port.membership.as_ref().is_none_or(|it| it.bond.is_none())
        {
            let mac = active_mac.map(|mac| flow::text::Mac(mac).to_string());
            self.database.write("Port", port_row, "bond_active_slave", mac);
        }
    }

    fn report_bridge_status(&mut self, name: &str) {
        let Some(bridge) = self.bridges.get(name) else { return };
        let tree = self.switch.borrow().tree_status(bridge.id);
        for (column, value) in status(tree.as_ref(), &bridge.config.notes) {
            self.database.write("Bridge", bridge.config.row, column, value);
        }
    }

    /// A tree's counters and ages move without any news.
    pub(super) fn report_tree_counters(&mut self, name: &str) {
        if self.interfaces.get(name).is_some_and(|it| it.config.port.links.tree.is_some()) {
            self.report_protocols(name);
        }
    }
}

/// Bridges and ports both have these columns.
fn status(tree: Option<&TreeStatus>, notes: &Notes) -> [(&'static str, Datum); 2] {
    let pairs = |protocol| {
        let ours = tree.into_iter().filter(move |tree| tree.protocol == protocol);
        ours.flat_map(|tree| &tree.status).map(|(key, value)| (*key, value.as_str()))
    };
    [
        ("status", Datum::map(pairs(Protocol::Stp).chain(notes.pairs()))),
        ("rstp_status", Datum::map(pairs(Protocol::Rstp))),
    ]
}

fn cfm_columns(cfm: Option<&cfm::Status>) -> [(&'static str, Datum); 6] {
    let faults = cfm.iter().flat_map(|cfm| &cfm.faults).map(|fault| fault.name());
    // The database's integers are signed.
    let remotes = cfm.iter().flat_map(|cfm| &cfm.remotes).map(|mpid| mpid.cast_signed());
    let state = |is_up| if is_up { "up" } else { "down" };
    [
        ("cfm_fault", cfm.map(|cfm| !cfm.faults.is_empty()).into()),
        ("cfm_fault_status", Datum::set(faults)),
        ("cfm_flap_count", cfm.map(|cfm| cfm.flaps).into()),
        ("cfm_health", cfm.and_then(|cfm| cfm.health).map(i64::from).into()),
        ("cfm_remote_mpids", Datum::set(remotes)),
        ("cfm_remote_opstate", cfm.and_then(|cfm| cfm.is_remote_up).map(state).into()),
    ]
}
