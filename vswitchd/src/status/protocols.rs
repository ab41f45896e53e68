//! The columns that the link protocols and spanning trees fill.

use ovsdb::{Client, Datum};
use protocols::cfm;
use protocols::tree::Protocol;
use switch::{BondStatus, LinkStatus, Switch, TreeStatus};

use crate::config::Notes;
use crate::running::{Interface, Running};

/// `name` is an interface's, and may also be a bridge's.
pub fn write(database: &mut Client, switch: &Switch, running: &Running, name: &str) {
    if let Some(bridge) = running.bridges.get(name) {
        for (column, value) in status(switch.tree_status(bridge.id).as_ref(), &bridge.config.notes)
        {
            database.write("Bridge", bridge.config.row, column, value);
        }
    }
    if let Some(interface) = running.interfaces.get(name) {
        write_bond(database, switch, interface);
        write_link(database, switch, interface);
    }
}

fn write_link(database: &mut Client, switch: &Switch, interface: &Interface) {
    let Some((row, port_row)) = interface.config.rows else { return };
    let link = interface.attachment().map(|it| switch.link_status(it.bridge, it.number));
    let LinkStatus { bfd, cfm, tree } = link.unwrap_or_default();
    database.write("Interface", row, "bfd_status", Datum::map(bfd));
    for (column, value) in cfm_columns(cfm.as_ref()) {
        database.write("Interface", row, column, value);
    }
    let counters = |protocol| {
        let ours = tree.iter().filter(|tree| tree.protocol == protocol);
        Datum::map(ours.flat_map(|tree| tree.statistics.iter().copied()))
    };
    let statistics =
        [("statistics", counters(Protocol::Stp)), ("rstp_statistics", counters(Protocol::Rstp))];
    let status = status(tree.as_ref(), &interface.config.port_notes);
    for (column, value) in status.into_iter().chain(statistics) {
        database.write("Port", port_row, column, value);
    }
}

fn write_bond(database: &mut Client, switch: &Switch, interface: &Interface) {
    let Some((row, port_row)) = interface.config.rows else { return };
    let status = interface.attachment().map(|it| switch.bond_status(it.bridge, it.number));
    let BondStatus { active_mac, lacp_current } = status.unwrap_or_default();
    database.write("Interface", row, "lacp_current", lacp_current);
    // A member that does not run yet knows nothing of its bond.
    let membership = interface.config.port.membership.as_ref();
    if active_mac.is_some() || membership.is_none_or(|it| it.bond.is_none()) {
        let mac = active_mac.map(|mac| flow::text::Mac(mac).to_string());
        database.write("Port", port_row, "bond_active_slave", mac);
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
