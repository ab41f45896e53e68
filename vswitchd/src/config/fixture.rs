//! A database with one bridge, `br0`, for unit tests.

use std::mem;
use std::sync::Arc;

use ovsdb::{Change, Changes, Database, Datum, Row, Uuid, schema};

pub struct Fixture {
    pub database: Database,
    changes: Changes,
    rows: u128,
}

impl Fixture {
    pub fn empty() -> Self {
        Self { database: Database::new(schema::vswitch()), changes: Changes::default(), rows: 0 }
    }

    pub fn new(ports: &[&str]) -> Self {
        let mut fixture = Self::empty();
        let bridge = fixture.row("Bridge").with("name", "br0");
        fixture.put(bridge);
        ports.iter().for_each(|name| fixture.add_port(name));
        fixture.take_changes();
        fixture
    }

    /// A row that is not in the database yet.
    pub fn row(&mut self, table: &str) -> Row {
        self.rows += 1;
        Row::new(schema::vswitch().table(table).unwrap(), Uuid::from_u128(self.rows))
    }

    pub fn put(&mut self, row: Row) -> Uuid {
        let (uuid, old) = (row.uuid(), self.database.row(&row.table().name, row.uuid()).cloned());
        let change = Change { old, new: Some(Arc::new(row)) };
        self.database.apply(&Changes::from_iter([change.clone()]));
        self.changes.record(change);
        uuid
    }

    pub fn named(&self, table: &str, name: &str) -> Row {
        Row::clone(self.database.named(table, name).unwrap())
    }

    pub fn set(&mut self, table: &str, name: &str, column: &str, value: impl Into<Datum>) {
        self.put(self.named(table, name).with(column, value));
    }

    pub fn add_port(&mut self, name: &str) {
        let interface = self.row("Interface").with("name", name);
        let port = self.row("Port").with("name", name).with("interfaces", self.put(interface));
        let port = self.put(port);
        let ports = Datum::set(self.named("Bridge", "br0").uuids("ports").chain([port]));
        self.set("Bridge", "br0", "ports", ports);
    }

    pub fn remove_port(&mut self, name: &str) {
        let port = self.named("Port", name).uuid();
        let ports = Datum::set(self.named("Bridge", "br0").uuids("ports").filter(|it| *it != port));
        self.set("Bridge", "br0", "ports", ports);
        for table in ["Port", "Interface"] {
            let change = Change { old: self.database.named(table, name).cloned(), new: None };
            self.database.apply(&Changes::from_iter([change.clone()]));
            self.changes.record(change);
        }
    }

    /// The changes since the last call.
    pub fn take_changes(&mut self) -> Changes {
        mem::take(&mut self.changes)
    }
}
