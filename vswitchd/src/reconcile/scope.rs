//! What a change to the database touches. Working it out costs no more than the change is large.

use std::collections::BTreeSet;

use ovsdb::{Change, Changes, Database, Row};

use crate::config::PortDefaults;

/// Besides the ephemeral ones, the columns that are no settings: those that the daemon writes, and
/// `external_ids`.
const NOT_SETTINGS: [&str; 14] = [
    "bond_active_slave",
    "capabilities",
    "cfm_flap_count",
    "cur_cfg",
    "datapath_types",
    "datapath_version",
    "dpdk_initialized",
    "dpdk_version",
    "error",
    "external_ids",
    "iface_types",
    "next_cfg",
    "ofport",
    // A bridge that comes or goes is seen by the change to its own row.
    "bridges",
];

/// The columns of a bridge that the settings of all its ports depend on.
const PORT_COLUMNS: [&str; 4] = ["auto_attach", "datapath_type", "rstp_enable", "stp_enable"];

/// The things whose settings must be read again. They may have come or gone.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scope {
    pub switch: bool,
    pub bridges: BTreeSet<String>,
    pub interfaces: BTreeSet<String>,
}

impl Scope {
    /// `database` must already include the changes.
    pub fn of(changes: &Changes, database: &Database) -> Self {
        let mut scope = Self::default();
        for change in changes.iter().filter(|change| changed_settings(change).next().is_some()) {
            let row = change.row();
            if row.table().name == "Mirror" {
                // A mirror's output takes no part in a spanning tree.
                let rows = change.old.iter().chain(&change.new);
                let outputs = rows.flat_map(|mirror| database.children(mirror, "output_port"));
                outputs.for_each(|port| scope.touch_port(port, database));
            }
            match row.table().name.as_str() {
                "Open_vSwitch" => scope.touch_switch(change, database),
                "SSL" | "Manager" | "Datapath" | "CT_Zone" | "CT_Timeout_Policy" => {
                    scope.switch = true
                }
                "QoS" => scope.touch_qos(row, database),
                "Queue" => {
                    database.parents(row, "QoS").for_each(|qos| scope.touch_qos(qos, database))
                }
                "Bridge" => scope.touch_bridge(change, database),
                "Port" => {
                    change
                        .old
                        .iter()
                        .chain(&change.new)
                        .for_each(|port| scope.touch_port(port, database));
                }
                "AutoAttach" => {
                    for bridge in database.parents(row, "Bridge") {
                        scope.bridges.insert(name(bridge));
                        database
                            .children(bridge, "ports")
                            .for_each(|it| scope.touch_port(it, database));
                    }
                }
                "Interface" => _ = scope.interfaces.insert(name(row)),
                "Flow_Sample_Collector_Set" => {
                    let sets = change.old.iter().chain(&change.new);
                    sets.for_each(|set| scope.touch_collector_set(set, database));
                }
                "Controller" | "Flow_Table" | "IPFIX" | "Mirror" | "NetFlow" | "sFlow" => {
                    let sets = database.parents(row, "Flow_Sample_Collector_Set");
                    sets.for_each(|set| scope.touch_collector_set(set, database));
                    scope
                        .bridges
                        .extend(database.parents(row, "Bridge").map(|bridge| name(bridge)));
                }
                _ => {}
            }
        }
        scope
    }

    fn touch_switch(&mut self, change: &Change, database: &Database) {
        self.switch = true;
        let differs = |key| {
            let [old, new] =
                [&change.old, &change.new].map(|row| row.as_ref()?.map_str("other_config", key));
            old != new
        };
        if PortDefaults::KEYS.into_iter().any(differs) {
            self.interfaces.extend(
                database.rows("Interface").chain(database.rows("Bridge")).map(|row| name(row)),
            );
        }
    }

    fn touch_collector_set(&mut self, set: &Row, database: &Database) {
        self.bridges.extend(database.children(set, "bridge").map(|bridge| name(bridge)));
    }

    fn touch_qos(&mut self, qos: &Row, database: &Database) {
        database.parents(qos, "Port").for_each(|port| self.touch_port(port, database));
    }

    fn touch_bridge(&mut self, change: &Change, database: &Database) {
        let bridge = change.row();
        let mut ports = [change.added("ports"), change.removed("ports")].concat();
        if PORT_COLUMNS.into_iter().any(|column| change.changed(column)) {
            ports.extend(bridge.uuids("ports"));
        }
        for port in ports.into_iter().filter_map(|uuid| database.row("Port", uuid)) {
            self.touch_port(port, database);
        }
        if changed_settings(change).any(|column| column != "ports") {
            self.bridges.insert(name(bridge));
            // The local port exists even without a row of its own.
            self.interfaces.insert(name(bridge));
        }
    }

    fn touch_port(&mut self, port: &Row, database: &Database) {
        self.interfaces.extend(database.children(port, "interfaces").map(|row| name(row)));
        if port.bool("bond_fake_iface") {
            self.interfaces.insert(name(port));
        }
    }
}

fn name(row: &Row) -> String {
    row.str("name").to_owned()
}

fn changed_settings(change: &Change) -> impl Iterator<Item = &str> {
    let lasting = change.row().table().own_columns().iter().filter(|column| !column.ephemeral);
    let names = lasting.map(|column| column.name.as_str());
    names.filter(|name| !NOT_SETTINGS.contains(name) && change.changed(name))
}

#[cfg(test)]
mod tests {
    use ovsdb::Datum;

    use super::*;
    use crate::config::fixture::Fixture;

    fn scope(bridges: &[&str], interfaces: &[&str]) -> Scope {
        let names = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
        Scope { switch: false, bridges: names(bridges), interfaces: names(interfaces) }
    }

    fn touched(db: &mut Fixture) -> Scope {
        Scope::of(&db.take_changes(), &db.database)
    }

    #[test]
    fn a_change_touches_only_its_own_rows() {
        let mut db = Fixture::new(&["p1", "p2", "p3"]);
        db.add_port("p4");
        assert_eq!(touched(&mut db), scope(&[], &["p4"]));
        db.set("Port", "p2", "tag", 5);
        assert_eq!(touched(&mut db), scope(&[], &["p2"]));
        db.set("Bridge", "br0", "fail_mode", "secure");
        assert_eq!(touched(&mut db), scope(&["br0"], &["br0"]));
        db.set("Bridge", "br0", "datapath_type", "netdev");
        assert_eq!(touched(&mut db), scope(&["br0"], &["br0", "p1", "p2", "p3", "p4"]));
    }

    #[test]
    fn status_and_notes_touch_nothing() {
        let mut db = Fixture::new(&["p1"]);
        db.set("Interface", "p1", "ofport", 1);
        db.set("Interface", "p1", "link_state", "up");
        db.set("Bridge", "br0", "external_ids", Datum::map([("owner", "me")]));
        assert_eq!(touched(&mut db), Scope::default());
    }
}
