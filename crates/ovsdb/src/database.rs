//! Rows in memory, with their indexes and who refers to whom.

use std::sync::Arc;

use ahash::HashMap;
use uuid::Uuid;

use crate::change::{Change, Changes};
use crate::datum::Datum;
use crate::row::{Row, RowId};
use crate::schema::{ROOT, Reference, Schema, Table};

#[derive(Default)]
struct TableData {
    rows: HashMap<Uuid, Arc<Row>>,
    indexes: Vec<HashMap<Vec<Datum>, Uuid>>,
}

/// The references to one row.
#[derive(Default)]
struct Referrers {
    strong: isize,
    /// Strong and weak ones, by the row that holds them.
    holders: HashMap<RowId, isize>,
}

/// The server's data, or a client's replica. A table that the schema lacks reads as empty.
pub struct Database {
    schema: Arc<Schema>,
    tables: Vec<TableData>,
    referrers: HashMap<RowId, Referrers>,
}

impl Database {
    pub fn new(schema: &Arc<Schema>) -> Self {
        let empty = |table: &Arc<Table>| TableData {
            indexes: vec![HashMap::default(); table.indexes.len()],
            ..TableData::default()
        };
        Self {
            schema: schema.clone(),
            tables: schema.tables.iter().map(empty).collect(),
            referrers: HashMap::default(),
        }
    }

    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// The one row of the `Open_vSwitch` table, unless the database is uninitialised.
    pub fn root(&self) -> Option<&Arc<Row>> {
        self.rows(ROOT).next()
    }

    pub fn row(&self, table: &str, uuid: Uuid) -> Option<&Arc<Row>> {
        self.by_id((self.schema.table(table)?.index, uuid))
    }

    pub fn rows(&self, table: &str) -> impl Iterator<Item = &Arc<Row>> + use<'_> {
        self.schema.table(table).map(|table| self.rows_of(table.index)).into_iter().flatten()
    }

    /// Finds a bridge, port or interface.
    pub fn named(&self, table: &str, name: &str) -> Option<&Arc<Row>> {
        self.by_index(self.schema.table(table)?.index, 0, &[name.into()])
    }

    /// The rows that a set or optional column of `row` refers to.
    pub fn children<'a>(
        &'a self,
        row: &'a Row,
        column: &str,
    ) -> impl Iterator<Item = &'a Arc<Row>> + use<'a> {
        let column = row.column(column);
        let targets = row.values[column.index].iter().flat_map(|entry| column.ty.targets(entry));
        targets.filter_map(|(reference, uuid)| self.row(&reference.table, uuid))
    }

    /// The rows of `table` that refer to `row`: the port of an interface, say.
    pub fn parents<'a>(
        &'a self,
        row: &Row,
        table: &'a str,
    ) -> impl Iterator<Item = &'a Arc<Row>> + use<'a> {
        self.holders(row.id())
            .filter_map(|id| self.by_id(id))
            .filter(move |holder| holder.table().name == table)
    }

    pub(crate) fn all_rows(&self) -> impl Iterator<Item = &Arc<Row>> {
        self.tables.iter().flat_map(|table| table.rows.values())
    }

    pub(crate) fn rows_of(&self, table: usize) -> impl ExactSizeIterator<Item = &Arc<Row>> {
        self.tables[table].rows.values()
    }

    pub(crate) fn by_id(&self, (table, uuid): RowId) -> Option<&Arc<Row>> {
        self.tables[table].rows.get(&uuid)
    }

    pub(crate) fn by_index(&self, table: usize, index: usize, key: &[Datum]) -> Option<&Arc<Row>> {
        self.by_id((table, *self.tables[table].indexes.get(index)?.get(key)?))
    }

    pub(crate) fn target(&self, reference: &Reference, uuid: Uuid) -> RowId {
        (
            self.schema
                .table(&reference.table)
                .expect("a schema has the tables it refers to")
                .index,
            uuid,
        )
    }

    pub(crate) fn strong_references(&self, id: RowId) -> isize {
        self.referrers.get(&id).map_or(0, |referrers| referrers.strong)
    }

    pub(crate) fn holders(&self, id: RowId) -> impl Iterator<Item = RowId> + use<'_> {
        self.referrers.get(&id).into_iter().flat_map(|referrers| referrers.holders.keys().copied())
    }

    /// Makes changes that are known to be valid.
    pub fn apply(&mut self, changes: &Changes) {
        for change in changes.iter() {
            self.count_references(change);
            let (row, uuid) = (change.row(), change.uuid());
            let data = &mut self.tables[row.table().index];
            for (columns, index) in row.table().indexes.iter().zip(&mut data.indexes) {
                // Another row of these changes may already have taken over the old key.
                if let Some(key) = change.old.as_ref().map(|old| old.project(columns))
                    && index.get(&key) == Some(&uuid)
                {
                    index.remove(&key);
                }
                index.extend(change.new.as_ref().map(|new| (new.project(columns), uuid)));
            }
            match &change.new {
                Some(new) => data.rows.insert(uuid, new.clone()),
                None => data.rows.remove(&uuid),
            };
        }
    }

    fn count_references(&mut self, change: &Change) {
        let holder = change.row().id();
        change.for_each_reference(|reference, uuid, delta| {
            let target = self.target(reference, uuid);
            let referrers = self.referrers.entry(target).or_default();
            referrers.strong += if reference.weak { 0 } else { delta };
            let held = referrers.holders.entry(holder).or_default();
            *held += delta;
            if *held == 0 {
                referrers.holders.remove(&holder);
            }
            if referrers.holders.is_empty() {
                self.referrers.remove(&target);
            }
        });
    }
}
