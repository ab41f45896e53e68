//! Transactions. One works on top of the database and yields changes, so failing needs no undo.

mod bounds;
mod integrity;
mod mutation;
mod operations;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use operations::{Context, Outcome, Prepared, execute};
use uuid::Uuid;

use crate::change::Changes;
use crate::condition::Clause;
use crate::database::Database;
use crate::error::Result;
use crate::row::{Row, RowId};
use crate::schema::{Schema, Table};

pub struct Transaction<'a> {
    database: &'a Database,
    /// `None` marks a deleted row.
    written: BTreeMap<RowId, Option<Arc<Row>>>,
}

impl<'a> Transaction<'a> {
    pub fn new(database: &'a Database) -> Self {
        Self { database, written: BTreeMap::new() }
    }

    fn get(&self, id: RowId) -> Option<&Arc<Row>> {
        self.written.get(&id).map_or_else(|| self.database.by_id(id), Option::as_ref)
    }

    /// Inserts or replaces a row.
    pub fn put(&mut self, row: Row) {
        self.written.insert(row.id(), Some(Arc::new(row)));
    }

    fn delete(&mut self, id: RowId) {
        self.written.insert(id, None);
    }

    /// The rows that satisfy every clause.
    fn select(&self, table: &Table, clauses: &[Clause]) -> Vec<Arc<Row>> {
        let matches = |row: &&Arc<Row>| clauses.iter().all(|clause| clause.holds(row));
        if let Some(uuid) = clauses.iter().find_map(Clause::pinned_row) {
            return Vec::from_iter(self.get((table.index, uuid)).filter(matches).cloned());
        }
        let indexed = clauses.iter().find_map(|clause| clause.candidates(self.database, table));
        let scanned = indexed.is_none().then(|| self.database.rows_of(table.index));
        let stored = indexed.into_iter().flatten().chain(scanned.into_iter().flatten());
        let written = self.written.range((table.index, Uuid::nil())..=(table.index, Uuid::max()));
        stored
            .filter(|row| !self.written.contains_key(&row.id()))
            .chain(written.filter_map(|(_, row)| row.as_ref()))
            .filter(matches)
            .cloned()
            .collect()
    }

    /// Collects garbage, drops dangling weak references and checks the schema's constraints.
    pub fn finish(self) -> Result<Changes> {
        integrity::settle(self)
    }
}

/// Builds a database of `schema` from rows of any schema, checking every constraint. Tables and
/// columns that `schema` lacks are left out.
pub fn convert<'a>(rows: impl Iterator<Item = &'a Row>, schema: &Arc<Schema>) -> Result<Database> {
    let mut database = Database::new(schema);
    let mut transaction = Transaction::new(&database);
    for old in rows {
        let Some(table) = schema.table(&old.table().name) else { continue };
        let mut row = Row::new(table, old.uuid());
        for column in table.own_columns() {
            let value = match old.table().column(&column.name) {
                Some(same) if same.ty == column.ty => Ok(old.values[same.index].clone()),
                Some(other) => {
                    column.ty.parse_unchecked(&other.ty.encode(&old.values[other.index]))
                }
                None => Ok(column.default.clone()),
            };
            row.values[column.index] = value
                .and_then(|value| column.ty.check(&value).map(|()| value))
                .map_err(|error| {
                    error.within(format!(
                        "column {} of {} row {}",
                        column.name,
                        table.name,
                        old.uuid()
                    ))
                })?;
        }
        transaction.put(row);
    }
    let changes = transaction.finish()?;
    database.apply(&changes);
    Ok(database)
}
