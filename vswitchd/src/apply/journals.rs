//! When the journals are opened and read, and whose tables they say they hold.

use std::collections::BTreeMap;

use agent::ControlMode;
use ovsdb::Uuid;
use switch::{BridgeMut, FlowTables, SharedSwitch, Switch};
use takeover::Descriptors;

use crate::config::Notes;
use crate::last_stop;
use crate::running::{Bridge, Interface, OpenFlowNumbers};

/// The name under which the lock on the journals' folder passes to a successor.
pub const LOCK_SECTION: &str = "lock/journal";

/// A journal is restored only for the owner that it names. So a bridge whose row was replaced, or
/// whose control mode changed while no daemon ran, starts empty.
fn owner(row: Uuid, mode: ControlMode) -> String {
    let mode = match mode {
        ControlMode::Controlled => "controlled",
        ControlMode::Standalone => "standalone",
        ControlMode::Secure => "secure",
    };
    format!("{row} {mode}")
}

/// Locks and reads the journals' folder if that has yet to be done, and turns writing on or off.
/// During a takeover the folder is still the predecessor's.
pub fn configure(switch: &mut Switch, descriptors: &Descriptors, is_on: bool, notes: &mut Notes) {
    if descriptors.is_takeover_pending() {
        return;
    }
    let folder = runtime::dirs::db().join("journal");
    if !switch.has_journals() {
        match switch.open_journals(&folder, descriptors.claim(LOCK_SECTION)) {
            Ok(()) => {
                if let Err(error) = last_stop::begin(&folder) {
                    tracing::warn!(target: "journal", "cannot write to {}: {error}", folder.display());
                }
            }
            Err(error) if is_on => notes.invalid(
                "other_config:journal",
                format_args!("cannot use {}: {error}", folder.display()),
            ),
            Err(_) => {}
        }
    }
    switch.set_journalling(is_on);
}

/// Gives a new bridge the tables that the last daemon had, and its interfaces the numbers that the
/// rules know them by.
pub fn restore(
    tables: &mut BridgeMut,
    bridge: &mut Bridge,
    interfaces: &mut BTreeMap<String, Interface>,
    may_restore: bool,
) {
    let (row, mode) = (bridge.config.row, bridge.config.agent.control_mode());
    if may_restore && tables.restore(&owner(row, mode)) {
        bridge.journalled_mode = mode;
    } else {
        tables.tables_mut().set_owner(owner(row, bridge.journalled_mode));
    }
    for (name, number) in tables.remembered_ports() {
        match interfaces.get_mut(&name).filter(|it| it.config.bridge == tables.name()) {
            Some(interface) => interface.last_number = number.or(interface.last_number),
            None => tables.ports_mut().forget_port(&name),
        }
    }
    bridge.numbers = OpenFlowNumbers::after(tables.last_chosen_number());
}

/// Names the new owner in the journal, after the agent has been given a new control mode.
///
/// The agent empties the tables for that, and large ones are emptied later, on another thread. The
/// owner's record must wait its turn behind that change: if it came first, a crash in between
/// would restore the old owner's rules under the new one.
pub async fn record_control_mode(switch: &SharedSwitch, bridge: &mut Bridge) {
    let mode = bridge.config.agent.control_mode();
    if std::mem::replace(&mut bridge.journalled_mode, mode) != mode {
        let owner = owner(bridge.config.row, mode);
        let record = move |tables: &mut BridgeMut| {
            tables.tables_mut().set_owner(owner);
            Ok(())
        };
        // This fails only if the bridge has gone.
        _ = FlowTables::new(switch.clone(), bridge.id).exclusively(record).await;
    }
}

/// Leaves the journals, as they are, to the daemon that has taken the database.
pub async fn release(switch: &SharedSwitch) {
    if switch.borrow().has_journals() {
        last_stop::end("another daemon took the database over");
        switch::close_journals(switch).await;
    }
}
