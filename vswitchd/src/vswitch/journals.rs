//! When the journals are read, whose tables they hold, and when they go.

use agent::{Agent, Regime};
use ovsdb::Uuid;
use switch::{BridgeId, Switch};

use super::Vswitch;
use super::numbers::OpenFlowNumbers;
use crate::config::{BridgeConfig, Notes};
use crate::last_stop;

/// A bridge that was made again, or whose tables have changed hands, has another.
pub(super) fn owner(row: Uuid, regime: Regime) -> String {
    let regime = match regime {
        Regime::Controlled => "controlled",
        Regime::Standalone => "standalone",
        Regime::Secure => "secure",
    };
    format!("{row} {regime}")
}

/// Takes the journals' folder if need be. Only the daemon that holds the database may.
pub(super) fn configure(switch: &mut Switch, is_on: bool, notes: &mut Notes) {
    if handover::estate::is_pending() {
        return;
    }
    let folder = runtime::dirs::db().join("journal");
    if !switch.has_journals() {
        match switch
            .open_journals(&folder, handover::estate::process().claim(crate::upgrade::JOURNAL_LOCK))
        {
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

impl Vswitch {
    /// Gives a new bridge what the last daemon had, and its interfaces the numbers that the rules
    /// know them by.
    pub(super) fn restore_bridge(
        &mut self,
        id: BridgeId,
        config: &BridgeConfig,
        agent: &Agent,
    ) -> OpenFlowNumbers {
        let switch = &mut *self.switch.borrow_mut();
        let Some(mut bridge) = switch.bridge_mut(id) else { return OpenFlowNumbers::after(0) };
        let (regime, precedent) =
            (config.agent.regime(), self.precedents.bridges.get(bridge.name()));
        // A script that restores the tables by itself expects them to be empty.
        if (!self.awaits_flows || precedent.is_some()) && bridge.restore(&owner(config.row, regime))
        {
            agent.inherit(regime);
        } else {
            bridge.tables_mut().set_owner(owner(config.row, Regime::default()));
        }
        match precedent {
            Some(known) => agent.inherit_standing(known.has_failed_open, known.generation),
            None => agent.inherit_standing(bridge.has_failed_open(), None),
        }
        for (name, number) in bridge.remembered_ports() {
            match self.interfaces.get_mut(&name).filter(|it| it.config.bridge == bridge.name()) {
                Some(interface) => interface.last_number = number.or(interface.last_number),
                None => bridge.ports_mut().forget_port(&name),
            }
        }
        OpenFlowNumbers::after(bridge.last_chosen_number())
    }

    /// Leaves the journals, as they are, to the daemon that has taken the database.
    pub(super) async fn release_journals(&mut self) {
        if self.database.is_standing_by() && self.switch.borrow().has_journals() {
            last_stop::end("another daemon took the database over");
            switch::close_journals(&self.switch).await;
        }
    }
}
