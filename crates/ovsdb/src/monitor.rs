//! Monitors: which changes a client wants updates for, and in which format.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use transport::jsonrpc::Message;
use uuid::Uuid;

use crate::change::{Change, Changes};
use crate::condition::Clause;
use crate::database::Database;
use crate::error::{Result, refuse};
use crate::json::{self, Members};
use crate::row::Row;
use crate::schema::{Schema, Table};

/// Set by the method that made the monitor.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Format {
    Update,
    Update2,
    Update3,
}

#[derive(Clone, Copy, PartialEq)]
enum Event {
    Initial,
    Insert,
    Delete,
    Modify,
}

const EVENT_NAMES: [&str; 4] = ["initial", "insert", "delete", "modify"];

/// What a monitor wants from one table.
#[derive(Default)]
struct Watch {
    /// For each event that is wanted, the columns to report.
    events: [Option<Vec<usize>>; 4],
    /// The columns whose change counts as a modification. As in OVS, those of conditions do.
    watched: BTreeSet<usize>,
    /// A row is visible if any clause holds, or if there is none.
    condition: Vec<Clause>,
}

pub struct Monitor {
    pub id: Value,
    format: Format,
    watches: BTreeMap<usize, Watch>,
    /// Merged until the client is ready for more, so never larger than two copies of the tables.
    pending: Changes,
    /// What the client has asked for, and by table the conditions that it has set since.
    requests: Value,
    new_conditions: Map<String, Value>,
}

/// A monitor without pending updates, for another daemon.
#[derive(Serialize, Deserialize)]
pub struct MonitorRecord {
    id: Value,
    format: Format,
    requests: Value,
    new_conditions: Map<String, Value>,
}

impl Monitor {
    pub fn new(id: Value, format: Format, schema: &Schema, requests: &Value) -> Result<Self> {
        let mut watches = BTreeMap::new();
        for (name, requests) in json::object(requests)? {
            let table = schema.require(name)?;
            watches.insert(table.index, Watch::new(table, one_or_many(requests))?);
        }
        let (pending, requests) = (Changes::default(), requests.clone());
        Ok(Self { id, format, watches, pending, requests, new_conditions: Map::new() })
    }

    pub fn save(&self) -> MonitorRecord {
        let (requests, new_conditions) = (self.requests.clone(), self.new_conditions.clone());
        MonitorRecord { id: self.id.clone(), format: self.format, requests, new_conditions }
    }

    pub fn restore(saved: MonitorRecord, database: &Database) -> Result<Self> {
        let mut monitor = Self::new(Value::Null, saved.format, database.schema(), &saved.requests)?;
        monitor.change_conditions(saved.id, database, &saved.new_conditions.into())?;
        Ok(monitor)
    }

    /// The result of the request that made the monitor.
    pub fn initial(&self, database: &Database) -> Value {
        let mut updates = json!({});
        for (&table, watch) in
            self.watches.iter().filter(|(_, watch)| watch.events[Event::Initial as usize].is_some())
        {
            for row in watch.visible_rows(database, table) {
                self.add(&mut updates, watch, Event::Initial, &Change::insertion(row));
            }
        }
        // A standalone database keeps no history, so there is never a transaction to resume from.
        if self.format == Format::Update3 {
            Value::Array(vec![false.into(), Uuid::nil().to_string().into(), updates])
        } else {
            updates
        }
    }

    /// Notes a commit, and returns whether there is anything to report.
    pub fn record(&mut self, changes: &Changes) -> bool {
        for change in changes.iter() {
            let watch = self.watches.get(&change.row().table().index);
            if watch.is_some_and(|watch| {
                watch.watched.iter().any(|&at| change.differs(at))
                    || change.old.is_none()
                    || change.new.is_none()
            }) {
                self.pending.record(change.clone());
            }
        }
        !self.pending.is_empty()
    }

    /// The notification of all that was recorded since the last.
    pub fn take_update(&mut self) -> Option<Message> {
        let mut updates = json!({});
        for change in std::mem::take(&mut self.pending).iter() {
            let watch = &self.watches[&change.row().table().index];
            let [old, new] =
                [&change.old, &change.new].map(|side| side.clone().filter(|row| watch.shows(row)));
            self.add_change(&mut updates, watch, Change { old, new });
        }
        self.notification(updates)
    }

    /// Takes new conditions and a new id, and reports the rows that thereby appear or vanish.
    /// Call `take_update` first.
    pub fn change_conditions(
        &mut self,
        id: Value,
        database: &Database,
        requests: &Value,
    ) -> Result<Option<Message>> {
        let mut conditions = BTreeMap::new();
        for (name, requests) in json::object(requests)? {
            let table = database.schema().require(name)?;
            if !self.watches.contains_key(&table.index) || self.format == Format::Update {
                return refuse!(
                    Syntax,
                    "no conditional monitoring of table {name} in this monitor"
                );
            }
            for request in one_or_many(requests) {
                let clauses = Members::new(request, &["where"])?
                    .optional("where", |json| Clause::parse_all(table, json, None))?;
                conditions.insert(table.index, clauses.unwrap_or_default());
            }
        }
        self.id = id;
        let changed = json::object(requests)?.iter().filter(|(_, it)| !one_or_many(it).is_empty());
        self.new_conditions.extend(changed.map(|(table, it)| (table.clone(), it.clone())));
        let mut updates = json!({});
        for (table, condition) in conditions {
            let before = self.watches[&table].visible_rows(database, table);
            self.watches.entry(table).or_default().set_condition(condition);
            let watch = &self.watches[&table];
            let gone = before.into_iter().map(Change::deletion);
            let come = watch.visible_rows(database, table).into_iter().map(Change::insertion);
            for change in gone.chain(come).collect::<Changes>().iter() {
                self.add_change(&mut updates, watch, change.clone());
            }
        }
        Ok(self.notification(updates))
    }

    fn add_change(&self, updates: &mut Value, watch: &Watch, change: Change) {
        let event = match (&change.old, &change.new) {
            (None, Some(_)) => Event::Insert,
            (Some(_), None) => Event::Delete,
            (Some(_), Some(_)) if watch.watched.iter().any(|&at| change.differs(at)) => {
                Event::Modify
            }
            _ => return,
        };
        self.add(updates, watch, event, &change);
    }

    fn add(&self, updates: &mut Value, watch: &Watch, event: Event, change: &Change) {
        let Some(columns) = &watch.events[event as usize] else { return };
        let all = columns.iter().copied();
        let changed = all.clone().filter(|&at| change.differs(at));
        let row = change.row();
        let update = &mut updates[&row.table().name][row.uuid().to_string()];
        if self.format == Format::Update {
            let old = change.old.as_ref().map(|old| ("old", old.to_json(changed)));
            *update = old
                .into_iter()
                .chain(change.new.as_ref().map(|new| ("new", new.to_json(all))))
                .collect();
        } else {
            update[EVENT_NAMES[event as usize]] = match (&change.old, &change.new) {
                (_, None) => Value::Null,
                (None, Some(new)) => new.to_json(all.filter(|&at| !new.is_default(at))),
                (Some(old), Some(new)) => new.difference_json(old, changed),
            };
        }
    }

    fn notification(&self, updates: Value) -> Option<Message> {
        updates.as_object().filter(|tables| !tables.is_empty())?;
        let id = self.id.clone();
        let (method, params) = match self.format {
            Format::Update => ("update", vec![id, updates]),
            Format::Update2 => ("update2", vec![id, updates]),
            Format::Update3 => ("update3", vec![id, Uuid::nil().to_string().into(), updates]),
        };
        Some(Message::Notification { method: method.into(), params })
    }
}

impl Watch {
    fn new(table: &Table, requests: &[Value]) -> Result<Self> {
        let (mut watch, mut condition) = (Self::default(), Vec::new());
        for request in requests {
            let members = Members::new(request, &["columns", "where", "select"])?;
            let columns = members.optional("columns", |json| table.parse_columns(json))?;
            let columns =
                columns.unwrap_or_else(|| (Table::VERSION..table.columns.len()).collect());
            if let Some(&again) = columns.iter().find(|&&at| !watch.watched.insert(at)) {
                return refuse!(
                    Syntax,
                    "column {} mentioned more than once",
                    table.columns[again].name
                );
            }
            let select = members.optional("select", |json| Members::new(json, &EVENT_NAMES))?;
            for (name, event) in EVENT_NAMES.iter().zip(&mut watch.events) {
                if select.map_or(Ok(None), |select| select.optional(name, json::boolean))?
                    != Some(false)
                {
                    event.get_or_insert_default().extend(&columns);
                }
            }
            condition.extend(
                members
                    .optional("where", |json| Clause::parse_all(table, json, None))?
                    .unwrap_or_default(),
            );
        }
        watch.set_condition(condition);
        Ok(watch)
    }

    fn set_condition(&mut self, condition: Vec<Clause>) {
        self.watched.extend(condition.iter().filter_map(Clause::column));
        self.condition = condition;
    }

    fn shows(&self, row: &Row) -> bool {
        self.condition.is_empty() || self.condition.iter().any(|clause| clause.holds(row))
    }

    fn visible_rows<'a>(&self, database: &'a Database, table: usize) -> Vec<&'a Arc<Row>> {
        let schema = &database.schema().tables[table];
        let indexed: Option<Vec<_>> =
            self.condition.iter().map(|clause| clause.candidates(database, schema)).collect();
        let mut rows = match indexed {
            Some(found) if !found.is_empty() => found.concat(),
            _ => database.rows_of(table).collect(),
        };
        rows.retain(|row| self.shows(row));
        rows.sort_by_key(|row| row.uuid());
        rows.dedup_by_key(|row| row.uuid());
        rows
    }
}

fn one_or_many(json: &Value) -> &[Value] {
    json::array(json).unwrap_or(std::slice::from_ref(json))
}
