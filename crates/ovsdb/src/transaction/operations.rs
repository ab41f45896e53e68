//! The operations of a `transact` request.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashSet;
use serde_json::{Value, json};
use uuid::Uuid;

use super::Transaction;
use super::bounds::{MAX_ITEMS, check_growth};
use super::mutation::{Mutation, require_mutable};
use crate::atom::{Atom, parse_uuid};
use crate::change::Changes;
use crate::condition::Clause;
use crate::database::Database;
use crate::datum::Datum;
use crate::error::{ErrorKind, Result, refuse};
use crate::json::{self, Members};
use crate::row::Row;
use crate::schema::{Symbols, Table};

/// Bounds a reply: the values, counting each element of a set, that one transaction may select.
const MAX_SELECTED: usize = 1 << 22;

/// What a transaction needs to know about its request.
pub struct Context<'a> {
    pub read_only: bool,
    /// How long the request has been blocked.
    pub waited: Duration,
    pub holds_lock: &'a dyn Fn(&str) -> bool,
}

/// A valid transaction, ready to be stored and applied.
#[derive(Default)]
pub struct Prepared {
    pub changes: Changes,
    pub comment: String,
    pub durable: bool,
}

pub enum Outcome {
    /// The results of the operations and, if all succeeded, what they change.
    Done(Vec<Value>, Option<Prepared>),
    /// A `wait` does not hold yet. Try again after a change, or after this long in all.
    Blocked(Option<Duration>),
}

pub fn execute(database: &Database, operations: &[Value], context: &Context) -> Outcome {
    let mut run = Run {
        transaction: Transaction::new(database),
        context,
        symbols: Symbols::default(),
        inserted_names: HashSet::default(),
        prepared: Prepared::default(),
        selected: 0,
        blocked: None,
    };
    let mut results = Vec::with_capacity(operations.len());
    for operation in operations {
        match run.operation(operation) {
            Ok(result) => results.push(result),
            Err(error) => {
                results.push(error.to_json());
                results.resize(operations.len(), Value::Null);
                return run.blocked.map_or(Outcome::Done(results, None), Outcome::Blocked);
            }
        }
    }
    let bounded = |changes| check_growth(database, &changes, MAX_ITEMS).map(|()| changes);
    let changes = run
        .transaction
        .finish()
        .and_then(bounded)
        .inspect_err(|error| results.push(error.to_json()));
    Outcome::Done(results, changes.ok().map(|changes| Prepared { changes, ..run.prepared }))
}

struct Run<'a> {
    transaction: Transaction<'a>,
    context: &'a Context<'a>,
    symbols: Symbols,
    inserted_names: HashSet<String>,
    prepared: Prepared,
    selected: usize,
    /// The timeout of the `wait` that failed, if it has time left.
    blocked: Option<Option<Duration>>,
}

type Handler<'a> = fn(&mut Run<'a>, Members) -> Result<Value>;

impl<'a> Run<'a> {
    fn operation(&mut self, json: &Value) -> Result<Value> {
        let name = json["op"].as_str().ok_or_else(|| json::expected("operation", json))?;
        let (handler, writes, members): (Handler, bool, &[&str]) = match name {
            "insert" => (Self::insert, true, &["op", "table", "row", "uuid", "uuid-name"]),
            "select" => (Self::select, false, &["op", "table", "where", "columns", "sort"]),
            "update" => (Self::update, true, &["op", "table", "where", "row"]),
            "mutate" => (Self::mutate, true, &["op", "table", "where", "mutations"]),
            "delete" => (Self::delete, true, &["op", "table", "where"]),
            "wait" => (
                Self::wait,
                false,
                &["op", "table", "where", "columns", "until", "rows", "timeout"],
            ),
            "commit" => (Self::commit, true, &["op", "durable"]),
            "abort" => (|_, _| refuse!(Aborted, "aborted by request"), false, &["op"]),
            "comment" => (Self::comment, false, &["op", "comment"]),
            "assert" => (Self::assert, false, &["op", "lock"]),
            _ => return refuse!(Syntax, "No operation \"{name}\""),
        };
        if writes && self.context.read_only {
            return refuse!(NotAllowed, "{name} operation not allowed on a read-only database");
        }
        handler(self, Members::new(json, members)?)
    }

    fn table(&self, members: Members) -> Result<&'a Arc<Table>> {
        self.transaction.database.schema().require(members.required("table", json::id)?)
    }

    fn matching(&mut self, table: &Table, members: Members) -> Result<Vec<Arc<Row>>> {
        let clauses = members
            .required("where", |json| Clause::parse_all(table, json, Some(&mut self.symbols)))?;
        Ok(self.transaction.select(table, &clauses))
    }

    /// The columns that a `<row>` gives, by index.
    fn parse_row(&mut self, table: &Table, json: &Value) -> Result<Vec<(usize, Datum)>> {
        let parse = |(name, json): (&String, _)| {
            let column = table.require(name)?;
            Ok((column.index, column.ty.parse(json, Some(&mut self.symbols))?))
        };
        json::object(json)?.iter().map(parse).collect()
    }

    fn new_uuid(&mut self, table: &Table, members: Members) -> Result<Uuid> {
        let chosen = members.optional("uuid", |json| {
            json.as_str().and_then(parse_uuid).ok_or_else(|| json::expected("uuid", json))
        })?;
        let mut uuid = chosen.unwrap_or_else(Uuid::new_v4);
        if let Some(name) = members.optional("uuid-name", json::id)? {
            if !self.inserted_names.insert(name.to_owned()) {
                return refuse!(
                    DuplicateUuidName,
                    "This \"uuid-name\" appeared on an earlier \"insert\" operation."
                );
            }
            uuid = chosen.or(self.symbols.get(name).copied()).unwrap_or(uuid);
            self.symbols.insert(name.to_owned(), uuid);
        }
        let id = (table.index, uuid);
        if self.transaction.written.contains_key(&id) || self.transaction.get(id).is_some() {
            return refuse!(
                DuplicateUuid,
                "This UUID would duplicate a UUID already present within the table or deleted within the same transaction."
            );
        }
        Ok(uuid)
    }

    fn insert(&mut self, members: Members) -> Result<Value> {
        let table = self.table(members)?;
        let mut row = Row::new(table, self.new_uuid(table, members)?);
        let given =
            members.optional("row", |json| self.parse_row(table, json))?.unwrap_or_default();
        assign(&mut row, given.iter().filter(|(at, _)| *at > Table::VERSION));
        for column in table.own_columns().iter().filter(|column| row.is_default(column.index)) {
            column.ty.check(&column.default).map_err(|error| {
                error.within(format!("applying default value to column {}", column.name))
            })?;
        }
        let result = json!({"uuid": Atom::from(row.uuid()).to_json()});
        self.transaction.put(row);
        Ok(result)
    }

    fn select(&mut self, members: Members) -> Result<Value> {
        let table = self.table(members)?;
        let mut rows = self.matching(table, members)?;
        let columns = columns_or_all(table, members)?;
        if !columns.contains(&Table::UUID) {
            let mut seen = HashSet::default();
            rows.retain(|row| seen.insert(row.project(&columns)));
        }
        if let Some(order) = members.optional("sort", |json| table.parse_columns(json))? {
            rows.sort_by_cached_key(|row| row.project(&order));
        }
        for row in &rows {
            self.selected +=
                1 + columns.iter().map(|&at| row.values[at].len().max(1)).sum::<usize>();
            if self.selected > MAX_SELECTED {
                return refuse!(
                    Resources,
                    "a transaction may select at most {MAX_SELECTED} values"
                );
            }
        }
        let rows: Value = rows.iter().map(|row| row.to_json(columns.iter().copied())).collect();
        Ok(Value::from_iter([("rows", rows)]))
    }

    fn update(&mut self, members: Members) -> Result<Value> {
        let table = self.table(members)?;
        let given = members.required("row", |json| self.parse_row(table, json))?;
        given.iter().try_for_each(|(at, _)| require_mutable(table, &table.columns[*at]))?;
        self.edit(table, members, |row| {
            assign(row, &given);
            Ok(())
        })
    }

    fn mutate(&mut self, members: Members) -> Result<Value> {
        let table = self.table(members)?;
        let mutations = members.required("mutations", json::array)?.iter();
        let mutations: Vec<_> = mutations
            .map(|json| Mutation::parse(table, json, &mut self.symbols))
            .collect::<Result<_>>()?;
        self.edit(table, members, |row| {
            mutations.iter().try_for_each(|mutation| mutation.apply(row))
        })
    }

    fn edit(
        &mut self,
        table: &Table,
        members: Members,
        change: impl Fn(&mut Row) -> Result<()>,
    ) -> Result<Value> {
        let rows = self.matching(table, members)?;
        for row in &rows {
            let mut row = Row::clone(row);
            change(&mut row)?;
            self.transaction.put(row);
        }
        Ok(json!({"count": rows.len()}))
    }

    fn delete(&mut self, members: Members) -> Result<Value> {
        let rows = self.matching(self.table(members)?, members)?;
        rows.iter().for_each(|row| self.transaction.delete(row.id()));
        Ok(json!({"count": rows.len()}))
    }

    fn wait(&mut self, members: Members) -> Result<Value> {
        let table = self.table(members)?;
        let found = self.matching(table, members)?;
        let columns = columns_or_all(table, members)?;
        let timeout = members
            .optional("timeout", json::count)?
            .map(|millis| Duration::from_millis(millis as u64));
        let until_equal = match members.required("until", json::string)? {
            "==" => true,
            "!=" => false,
            _ => return refuse!(Syntax, "\"until\" must be \"==\" or \"!=\""),
        };
        let mut expected = HashSet::default();
        for json in members.required("rows", json::array)? {
            let mut row = Row::new(table, Uuid::nil());
            assign(&mut row, &self.parse_row(table, json)?);
            expected.insert(row.project(&columns));
        }
        if (expected == found.iter().map(|row| row.project(&columns)).collect()) == until_equal {
            return Ok(json!({}));
        }
        self.blocked =
            timeout.is_none_or(|timeout| timeout > self.context.waited).then_some(timeout);
        Err(ErrorKind::TimedOut.because("\"where\" clause test failed"))
    }

    fn commit(&mut self, members: Members) -> Result<Value> {
        self.prepared.durable |= members.required("durable", json::boolean)?;
        Ok(json!({}))
    }

    fn comment(&mut self, members: Members) -> Result<Value> {
        if !self.prepared.comment.is_empty() {
            self.prepared.comment.push('\n');
        }
        self.prepared.comment += members.required("comment", json::string)?;
        Ok(json!({}))
    }

    fn assert(&mut self, members: Members) -> Result<Value> {
        let lock = members.required("lock", json::id)?;
        if (self.context.holds_lock)(lock) {
            Ok(json!({}))
        } else {
            refuse!(NotOwner, "Asserted lock {lock} not held.")
        }
    }
}

fn assign<'a>(row: &mut Row, values: impl IntoIterator<Item = &'a (usize, Datum)>) {
    for (at, value) in values {
        row.values[*at] = value.clone();
    }
}

fn columns_or_all(table: &Table, members: Members) -> Result<Vec<usize>> {
    Ok(members
        .optional("columns", |json| table.parse_columns(json))?
        .unwrap_or_else(|| (0..table.columns.len()).collect()))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::schema::Schema;

    #[test]
    fn a_transaction_selects_so_many_values() {
        let set = json!({"type": {"key": "integer", "min": 0, "max": "unlimited"}});
        let schema =
            json!({"name": "d", "version": "1.0.0", "tables": {"t": {"columns": {"s": set}}}});
        let database = Database::new(&Arc::new(Schema::from_json(&schema).unwrap()));
        // With the row itself and its UUID, that makes 4,096 values.
        let row = json!({"s": ["set", Vec::from_iter(0..4094)]});
        let select =
            |columns| json!({"op": "select", "table": "t", "where": [], "columns": columns});
        let mut operations = vec![json!({"op": "insert", "table": "t", "row": row})];
        operations.extend(vec![select(json!(["_uuid", "s"])); 1024]);
        operations.push(select(json!([])));
        let context = Context { read_only: false, waited: Duration::ZERO, holds_lock: &|_| false };
        let Outcome::Done(results, None) = execute(&database, &operations, &context) else {
            panic!("the transaction did not fail");
        };
        assert_eq!(results[1024]["rows"][0]["s"], row["s"]);
        assert_eq!(results[1025]["error"], "resources exhausted");
    }
}
