//! What the database asks of the bridges and interfaces that a change has touched.

use std::collections::BTreeMap;
use std::path::Path;

use ovsdb::Database;

use super::scope::Scope;
use crate::config::{BridgeConfig, InterfaceConfig};
use crate::options::Dummies;

/// Whatever is not named here is to keep its settings.
#[derive(Default)]
pub struct Wanted {
    /// Whether the global settings have changed.
    pub switch: bool,
    /// `None` for a bridge that has gone, and an error for one that cannot exist.
    pub bridges: BTreeMap<String, Option<Result<BridgeConfig, String>>>,
    /// `None` for an interface that has gone.
    pub interfaces: BTreeMap<String, Option<InterfaceConfig>>,
    /// The rows have gone only because another daemon has taken the database. That one will want
    /// the devices that this one created.
    pub is_standing_by: bool,
}

impl Wanted {
    pub fn read(scope: Scope, database: &Database, dummies: Dummies, run_dir: &Path) -> Self {
        let bridges = scope.bridges.into_iter().map(|name| {
            let row = database.named("Bridge", &name);
            (name, row.map(|row| BridgeConfig::read(row, database, dummies, run_dir)))
        });
        let interfaces = scope.interfaces.into_iter().map(|name| {
            let config = InterfaceConfig::read(&name, database, dummies);
            (name, config)
        });
        Self {
            switch: scope.switch,
            bridges: bridges.collect(),
            interfaces: interfaces.collect(),
            is_standing_by: false,
        }
    }

    /// Whether no setting has changed.
    pub fn is_empty(&self) -> bool {
        !self.switch && self.bridges.is_empty() && self.interfaces.is_empty()
    }
}
