//! The values that the daemon wants its own columns to have.

use std::collections::{BTreeMap, BTreeSet};

use ahash::HashMap;
use serde_json::{Map, Value, json};

use crate::atom::Atom;
use crate::database::Database;
use crate::datum::Datum;
use crate::row::{Row, RowId};
use crate::schema::Schema;

#[derive(Default)]
pub struct Status {
    wanted: HashMap<RowId, BTreeMap<usize, Datum>>,
    /// The rows that may differ from what is wanted.
    unsent: BTreeSet<RowId>,
}

impl Status {
    pub fn set(&mut self, row: &Row, column: &str, value: Datum) {
        let column = row.column(column);
        // One invalid value would fail the transaction that carries all the others.
        if let Err(error) = column.ty.check(&value) {
            return tracing::warn!(
                "not writing column {} of table {}: {error}",
                column.name,
                row.table().name
            );
        }
        self.wanted.entry(row.id()).or_default().insert(column.index, value);
        self.unsent.insert(row.id());
    }

    pub fn forget(&mut self, row: &Row) {
        self.wanted.remove(&row.id());
        self.unsent.remove(&row.id());
    }

    /// Has every wanted value checked against the replica again.
    pub fn repeat(&mut self) {
        self.unsent.extend(self.wanted.keys());
    }

    /// The updates that are due. No earlier ones may be in flight, so that the replica is current.
    pub fn take_operations(&mut self, replica: &Database, server: &Schema) -> Vec<Value> {
        let update = |id| {
            let row = replica.by_id(id)?;
            let theirs = server.table(&row.table().name)?;
            let columns: Map<_, _> = (self.wanted[&id].iter())
                .map(|(&at, value)| (&row.table().columns[at], value))
                .filter(|(column, value)| {
                    row.values[column.index] != **value && theirs.column(&column.name).is_some()
                })
                .map(|(column, value)| (column.name.clone(), column.ty.encode(value)))
                .collect();
            let this_row = json!([["_uuid", "==", Atom::from(row.uuid()).to_json()]]);
            (!columns.is_empty()).then(
                || json!({"op": "update", "table": theirs.name, "where": this_row, "row": columns}),
            )
        };
        std::mem::take(&mut self.unsent).into_iter().filter_map(update).collect()
    }
}
