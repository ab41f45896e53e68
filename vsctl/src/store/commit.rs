//! Turns what the commands read and wrote into one transaction.

use std::collections::HashMap;

use ovsdb::schema::{Column, ROOT};
use ovsdb::{Atom, Datum, Uuid, parse_uuid};
use serde_json::{Map, Value, json};

use super::cell::Cell;
use super::fetch::uuid_of;
use super::{Id, Origin, Record, Search, Store};
use crate::session::first_error;
use crate::{Result, Stop, bail};

pub struct Commit<'a> {
    /// Whether `next_cfg` is to go up with any change.
    pub increment: bool,
    pub dry_run: bool,
    /// Whether to check, even if nothing changed, that all reads saw the same database.
    pub check_reads: bool,
    pub comment: &'a dyn Fn() -> String,
}

#[derive(Default)]
pub struct Committed {
    pub wrote: bool,
    /// The value that `cur_cfg` reaches once the switch has applied the change.
    pub next_cfg: Option<i64>,
    uuids: HashMap<Uuid, Uuid>,
}

impl Committed {
    /// The UUID that the server gave to a new row.
    pub fn real(&self, provisional: Uuid) -> Uuid {
        self.uuids.get(&provisional).copied().unwrap_or(provisional)
    }
}

fn uuid_name(uuid: Uuid) -> String {
    format!("row{}", uuid.simple())
}

/// An operation that fails unless a search finds exactly these rows.
fn expect(search: &Search, columns: Value, rows: Value) -> Value {
    let mut operation = search.operation("wait");
    (operation["timeout"], operation["until"]) = (0.into(), "==".into());
    (operation["columns"], operation["rows"]) = (columns, rows);
    operation
}

impl Store<'_> {
    pub fn commit(&mut self, commit: &Commit) -> Result<Committed> {
        let writes: Vec<_> = self
            .records
            .iter()
            .flat_map(|(&id, record)| {
                self.writes(id, record).into_iter().map(move |write| (id, write))
            })
            .collect();
        if writes.is_empty() && !(commit.check_reads && self.fetches > 1) {
            return Ok(Committed::default());
        }
        let (written, writes): (Vec<Id>, Vec<Value>) = writes.into_iter().unzip();
        let mut operations = self.checks(&written);
        let first_write = operations.len();
        operations.extend(writes);
        let increment = commit.increment && !written.is_empty();
        operations.extend(increment.then(next_cfg_operations).into_iter().flatten());
        let last_result = operations.len().saturating_sub(1);
        operations.push(json!({"op": "comment", "comment": (commit.comment)()}));
        operations.extend(commit.dry_run.then(|| json!({"op": "abort"})));

        let results = self.session.transact(operations)?;
        match first_error(&results) {
            Some(error) if error["error"] == "timed out" => return Err(Stop::Conflict),
            Some(error) if error["error"] != "aborted" => bail!("transaction error: {error}"),
            _ => {}
        }
        let inserted =
            written.iter().zip(&results[first_write..]).filter(|(id, _)| self.is_new(**id));
        Ok(Committed {
            wrote: !written.is_empty(),
            next_cfg: results[last_result]["rows"][0]["next_cfg"].as_i64(),
            uuids: inserted
                .map(|(id, result)| Ok((id.uuid, uuid_of(&result["uuid"])?)))
                .collect::<Result<_>>()?,
        })
    }

    /// Operations that fail if a search or a read would now give another answer, or if a row to be
    /// written is gone. Ephemeral columns change too often to be checked.
    fn checks(&self, written: &[Id]) -> Vec<Value> {
        let searches = self
            .searched
            .iter()
            .filter(|(search, _)| self.server_has(search.table(), "_uuid"))
            .map(|(search, found)| {
                let rows = found.iter().map(|id| json!({"_uuid": Atom::from(id.uuid).to_json()}));
                expect(search, json!(["_uuid"]), rows.collect())
            });
        let stored = self.records.iter().filter(|(_, record)| record.origin == Origin::Stored);
        let reads = stored.filter_map(|(&id, record)| {
            let mut row = self.encode_cells(id, record, Cell::expected);
            row.retain(|name, _| !id.column(name).ephemeral && self.server_has(id.table(), name));
            (!row.is_empty() || written.binary_search(&id).is_ok()).then(|| {
                row.insert("_uuid".into(), Atom::from(id.uuid).to_json());
                expect(&Search::row(id), row.keys().cloned().collect(), json!([row]))
            })
        });
        searches.chain(reads).collect()
    }

    fn writes(&self, id: Id, record: &Record) -> Vec<Value> {
        if record.deleted || record.destroyed {
            return Vec::from_iter(
                (id.table().is_root && !record.is_new())
                    .then(|| Search::row(id).operation("delete")),
            );
        }
        let row = self.encode_cells(id, record, Cell::update);
        if record.is_new() {
            let (member, name) = match record.origin {
                Origin::NewWithUuid => ("uuid", id.uuid.to_string()),
                _ => ("uuid-name", uuid_name(id.uuid)),
            };
            return vec![
                json!({"op": "insert", "table": id.table().name, "row": row, member: name}),
            ];
        }
        let mut mutations = Vec::new();
        for (&at, cell) in &record.cells {
            let column = &id.table().columns[at];
            let parts = [("delete", &cell.removed), ("insert", &cell.added)]
                .into_iter()
                .filter(|(_, part)| !part.is_empty());
            mutations.extend(
                parts.map(|(mutator, part)| {
                    json!([column.name, mutator, self.encode(column, part)])
                }),
            );
        }
        let operation = |name, member: &str, value: Value| {
            let mut operation = Search::row(id).operation(name);
            operation[member] = value;
            operation
        };
        let update = (!row.is_empty()).then(|| operation("update", "row", row.into()));
        update
            .into_iter()
            .chain(
                (!mutations.is_empty()).then(|| operation("mutate", "mutations", mutations.into())),
            )
            .collect()
    }

    fn encode_cells(
        &self,
        id: Id,
        record: &Record,
        pick: fn(&Cell) -> Option<&Datum>,
    ) -> Map<String, Value> {
        let encode = |(&at, cell): (&usize, _)| {
            let column = &id.table().columns[at];
            Some((column.name.clone(), self.encode(column, pick(cell)?)))
        };
        record.cells.iter().filter_map(encode).collect()
    }

    fn encode(&self, column: &Column, value: &Datum) -> Value {
        let mut json = column.ty.encode(value);
        for reference in column.ty.references() {
            self.name_new_rows(&mut json, super::table(&reference.table).index);
        }
        json
    }

    /// Replaces provisional UUIDs by the names that their rows are inserted under.
    fn name_new_rows(&self, json: &mut Value, table: usize) {
        let Some(uuid) = json[1].as_str().and_then(parse_uuid).filter(|_| json[0] == "uuid") else {
            return json
                .as_array_mut()
                .into_iter()
                .flatten()
                .for_each(|inner| self.name_new_rows(inner, table));
        };
        if self
            .records
            .get(&Id { table, uuid })
            .is_some_and(|record| record.origin == Origin::New && !record.deleted)
        {
            *json = json!(["named-uuid", uuid_name(uuid)]);
        }
    }
}

fn next_cfg_operations() -> [Value; 2] {
    [
        json!({"op": "mutate", "table": ROOT, "where": [], "mutations": [["next_cfg", "+=", 1]]}),
        json!({"op": "select", "table": ROOT, "where": [], "columns": ["next_cfg"]}),
    ]
}
