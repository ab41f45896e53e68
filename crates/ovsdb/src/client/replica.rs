//! Turns a monitor's updates, of either format, into changes.

use std::sync::Arc;

use serde_json::Value;

use crate::error::refuse;
use crate::{Change, Changes, Database, Result, Row, json, parse_uuid};

/// A snapshot lists every row, so the rows that it leaves out are gone.
pub fn changes(replica: &Database, updates: &Value, is_snapshot: bool) -> Result<Changes> {
    let mut changes = Changes::default();
    if is_snapshot {
        changes =
            replica.all_rows().map(|row| Change { old: Some(row.clone()), new: None }).collect();
    }
    for (name, rows) in json::object(updates)? {
        let table = replica.schema().require(name)?;
        for (uuid, update) in json::object(rows)? {
            let Some(uuid) = parse_uuid(uuid) else {
                return refuse!(Syntax, "\"{uuid}\" is not a valid UUID");
            };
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
