//! What the records of a database file say.

use std::sync::Arc;
use std::time::SystemTime;

use ahash::HashMap;
use serde_json::{Value, json};

use super::log;
use crate::change::Change;
use crate::database::Database;
use crate::error::{Error, ErrorKind, Result, refuse};
use crate::json;
use crate::row::{Row, RowId};
use crate::schema::Schema;
use crate::transaction::convert;

pub struct Loaded {
    pub database: Database,
    /// The bytes that intact records take.
    pub size: u64,
    /// The bytes that the schema and the first transaction take: all of a compacted file.
    pub base_size: u64,
}

/// Reads the contents of a database file.
pub fn load(file: &[u8]) -> Result<Loaded> {
    let at = |offset| {
        move |error: Error| error.within(format!("the record at offset {offset} is invalid"))
    };
    let (schema, mut offset) =
        log::read(file, 0, false)?.ok_or_else(|| ErrorKind::Io.because("there is no schema"))?;
    let schema = Arc::new(Schema::from_json(&schema).map_err(at(0))?);
    let (mut rows, mut base_size) = (HashMap::default(), None);
    while let Some((record, next)) = log::read(file, offset, base_size.is_some())? {
        replay(&schema, &mut rows, &record).map_err(at(offset))?;
        offset = next;
        base_size.get_or_insert(next);
    }
    Ok(Loaded {
        database: convert(rows.values(), &schema)?,
        size: offset as u64,
        base_size: base_size.unwrap_or(offset) as u64,
    })
}

fn replay(schema: &Schema, rows: &mut HashMap<RowId, Row>, record: &Value) -> Result<()> {
    let has_differences = record["_is_diff"] == true;
    for (name, changes) in json::object(record)?.iter().filter(|(name, _)| !name.starts_with('_')) {
        let table = schema.require(name)?;
        for (uuid, columns) in json::object(changes)? {
            let uuid = json::row_key(uuid)?;
            let id = (table.index, uuid);
            let existed = rows.contains_key(&id);
            if !columns.is_null() {
                rows.entry(id)
                    .or_insert_with(|| Row::new(table, uuid))
                    .absorb(columns, existed && has_differences)?;
            } else if rows.remove(&id).is_none() {
                return refuse!(Syntax, "it deletes row {uuid}, which does not exist");
            }
        }
    }
    Ok(())
}

/// The record of a transaction; `None` if it changes only ephemeral columns.
pub fn encode<'a>(changes: impl Iterator<Item = &'a Change>, comment: &str) -> Option<Value> {
    let changes: Vec<_> = changes
        .filter(|change| {
            change.old.is_none() || change.new.is_none() || stored_columns(change).next().is_some()
        })
        .collect();
    changes.first()?;
    let as_differences = !changes.iter().any(|change| is_ambiguous_as_difference(change));
    let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let date = u64::try_from(date).unwrap_or(u64::MAX);
    let mut record = json!({"_date": date, "_is_diff": as_differences});
    if !comment.is_empty() {
        record["_comment"] = comment.into();
    }
    for change in changes {
        record[&change.row().table().name][change.uuid().to_string()] =
            match (&change.old, &change.new) {
                (_, None) => Value::Null,
                (None, Some(new)) => {
                    new.to_json(stored_columns(change).filter(|&at| !new.is_default(at)))
                }
                (Some(old), Some(new)) if as_differences => {
                    new.difference_json(old, stored_columns(change))
                }
                (Some(_), Some(new)) => new.to_json(stored_columns(change)),
            };
    }
    Some(record)
}

fn stored_columns(change: &Change) -> impl Iterator<Item = usize> {
    let columns = change.row().table().own_columns().iter();
    columns
        .filter(|column| !column.ephemeral && change.differs(column.index))
        .map(|column| column.index)
}

/// Some releases of OVS read a difference from a default value as a whole value. The two agree
/// unless the default is a set that is not empty.
fn is_ambiguous_as_difference(change: &Change) -> bool {
    let (Some(old), Some(_)) = (&change.old, &change.new) else { return false };
    stored_columns(change).any(|at| {
        let ty = &old.table().columns[at].ty;
        ty.min > 0 && ty.max > 1 && old.is_default(at)
    })
}
