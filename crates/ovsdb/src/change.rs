//! What happened to rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use crate::datum::{Datum, Entry};
use crate::row::{Row, RowId};
use crate::schema::Reference;

/// A row before and after. At least one side is present.
#[derive(Clone, Debug)]
pub struct Change {
    pub old: Option<Arc<Row>>,
    pub new: Option<Arc<Row>>,
}

impl Change {
    pub(crate) fn insertion(row: &Arc<Row>) -> Self {
        Self { old: None, new: Some(row.clone()) }
    }

    pub(crate) fn deletion(row: &Arc<Row>) -> Self {
        Self { old: Some(row.clone()), new: None }
    }

    /// The new row, or the old one if it was deleted.
    pub fn row(&self) -> &Arc<Row> {
        self.new.as_ref().or(self.old.as_ref()).expect("a change has a row on at least one side")
    }

    pub fn uuid(&self) -> Uuid {
        self.row().uuid()
    }

    /// True also for every column of a row that came or went.
    pub fn changed(&self, column: &str) -> bool {
        self.differs(self.row().column(column).index)
    }

    pub(crate) fn differs(&self, column: usize) -> bool {
        match (&self.old, &self.new) {
            (Some(old), Some(new)) => old.values[column] != new.values[column],
            _ => true,
        }
    }

    /// The UUIDs that joined a set column. Takes time for those alone.
    pub fn added(&self, column: &str) -> Vec<Uuid> {
        self.uuids_of(column, 1)
    }

    /// The UUIDs that left a set column.
    pub fn removed(&self, column: &str) -> Vec<Uuid> {
        self.uuids_of(column, -1)
    }

    fn uuids_of(&self, column: &str, wanted: isize) -> Vec<Uuid> {
        let mut found = Vec::new();
        self.for_each_entry(self.row().column(column).index, |entry, delta| {
            found.extend(entry.key.as_uuid().filter(|_| delta == wanted));
        });
        found
    }

    /// Visits the entries that left a column, with -1, and those that joined it, with 1.
    fn for_each_entry(&self, column: usize, mut visit: impl FnMut(&Entry, isize)) {
        let empty = Datum::default();
        let [old, new] = [&self.old, &self.new]
            .map(|side| side.as_ref().map_or(&empty, |row| &row.values[column]));
        for (old, new) in old.differences(new) {
            old.inspect(|entry| visit(entry, -1));
            new.inspect(|entry| visit(entry, 1));
        }
    }

    /// Visits the references to other rows that were dropped, with -1, or made, with 1.
    pub(crate) fn for_each_reference(&self, mut visit: impl FnMut(&Reference, Uuid, isize)) {
        let row = self.row();
        for column in
            row.table().columns.iter().filter(|column| column.ty.references().next().is_some())
        {
            self.for_each_entry(column.index, |entry, delta| {
                for (reference, uuid) in column.ty.targets(entry) {
                    if uuid != row.uuid() || reference.table != row.table().name {
                        visit(reference, uuid, delta);
                    }
                }
            });
        }
    }
}

/// The net changes to a database over some time, one for each row.
#[derive(Clone, Debug, Default)]
pub struct Changes(BTreeMap<RowId, Change>);

impl Changes {
    /// Merges a later change into what is known of its row.
    pub fn record(&mut self, change: Change) {
        let id = change.row().id();
        let old = self.0.remove(&id).map_or(change.old, |earlier| earlier.old);
        if old.is_some() || change.new.is_some() {
            self.0.insert(id, Change { old, new: change.new });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.0.values()
    }

    /// The changes in one table.
    pub fn table<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Change> {
        self.iter().filter(move |change| change.row().table().name == name)
    }
}

impl FromIterator<Change> for Changes {
    fn from_iter<I: IntoIterator<Item = Change>>(all: I) -> Self {
        let mut changes = Self::default();
        all.into_iter().for_each(|change| changes.record(change));
        changes
    }
}
