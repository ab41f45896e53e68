//! When the journals are read, whose tables they hold, and when they go.

use agent::Regime;
use ovsdb::Uuid;
use pipeline::Switch;

use super::Vswitch;
use crate::config::Notes;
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
        match switch.open_journals(&folder) {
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
    /// Leaves the journals, as they are, to the daemon that has taken the database.
    pub(super) async fn release_journals(&mut self) {
        if self.database.is_standing_by() && self.switch.borrow().has_journals() {
            last_stop::end("another daemon took the database over");
            pipeline::close_journals(&self.switch).await;
        }
    }
}
