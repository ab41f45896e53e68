//! Turns a monitor's updates, of either format, into changes.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use crate::change::{Change, Changes};
use crate::database::Database;
use crate::error::{Result, refuse};
use crate::json;
use crate::row::Row;

/// A snapshot lists every row, so the rows that it leaves out are gone.
pub fn changes(replica: &Database, updates: &Value, is_snapshot: bool) -> Result<Changes> {
    let mut changes = Changes::default();
    if is_snapshot {
        changes = replica.all_rows().map(Change::deletion).collect();
    }
    for (name, rows) in json::object(updates)? {
        let table = replica.schema().require(name)?;
        for (uuid, update) in json::object(rows)? {
            let uuid = json::row_key(uuid)?;
            let old = replica.by_id((table.index, uuid));
            let whole = ["initial", "insert", "new"].iter().find_map(|key| update.get(key));
            let new = match (whole, update.get("modify"), old) {
                (Some(columns), ..) => Some((Row::new(table, uuid), columns)),
                (None, Some(differences), Some(old)) => Some((Row::clone(old), differences)),
                (None, None, Some(_)) => None,
                (None, _, None) => {
                    return refuse!(Syntax, "update for unknown row {uuid} of table {name}");
                }
            };
            let new = new.map(|(mut row, columns)| {
                row.absorb(columns, whole.is_none()).map(|()| Arc::new(row))
            });
            changes.record(Change { old: old.cloned(), new: new.transpose()? });
        }
    }
    Ok(changes)
}

pub fn snapshot(replica: &Database) -> Value {
    let mut tables = json!({});
    for row in replica.all_rows() {
        let columns = row.table().own_columns().iter();
        let values = columns.map(|it| (it.name.clone(), it.ty.encode(&row.values[it.index])));
        tables[&row.table().name][row.uuid().to_string()]["initial"] =
            Map::from_iter(values).into();
    }
    tables
}

/// A [`snapshot`] without the tables and columns that only another release has.
pub fn known_part(replica: &Database, snapshot: &Value) -> Value {
    let mut tables = snapshot.as_object().cloned().unwrap_or_default();
    tables.retain(|name, rows| {
        let Some(table) = replica.schema().table(name) else { return false };
        let rows = rows.as_object_mut().into_iter().flat_map(Map::values_mut);
        for columns in rows.filter_map(|row| row.get_mut("initial")?.as_object_mut()) {
            columns.retain(|name, _| table.column(name).is_some());
        }
        true
    });
    tables.into()
}
