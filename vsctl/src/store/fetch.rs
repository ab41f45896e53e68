//! Asks the server for what the store lacks. Each function takes at most one round trip.

use ovsdb::schema::{Column, ROOT, Table, UNLIMITED, vswitch};
use ovsdb::{Atom, Uuid, parse_uuid};
use serde_json::{Value, json};

use super::{Id, Origin, Store, column, table};
use crate::session::first_error;
use crate::{Result, bail};

/// All rows of a table, or those whose column is or contains an atom.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Search {
    table: usize,
    filter: Option<(usize, Atom)>,
}

impl Search {
    pub fn new(table_name: &str, column_name: &str, atom: impl Into<Atom>) -> Self {
        let table = table(table_name);
        Self { table: table.index, filter: Some((column(table, column_name).index, atom.into())) }
    }

    pub(super) fn row(id: Id) -> Self {
        Self { table: id.table, filter: Some((Table::UUID, id.uuid.into())) }
    }

    pub(super) fn table(&self) -> &'static Table {
        &vswitch().tables[self.table]
    }

    /// The start of an operation on these rows.
    pub(super) fn operation(&self, name: &str) -> Value {
        let clause = |(at, atom): &(usize, Atom)| {
            let column = &self.table().columns[*at];
            json!([
                column.name,
                if column.ty.is_scalar() { "==" } else { "includes" },
                atom.to_json()
            ])
        };
        json!({"op": name, "table": self.table().name, "where": self.filter.iter().map(clause).collect::<Value>()})
    }
}

struct Query {
    search: Search,
    columns: Vec<&'static Column>,
}

impl Query {
    fn new(search: Search, names: &[&str]) -> Self {
        Self { columns: names.iter().map(|name| column(search.table(), name)).collect(), search }
    }

    /// A row that was looked up is about to be used, so it comes with all of its columns but the
    /// sets that grow with the switch, such as a bridge's ports, and the statistics.
    fn with_small_columns(search: Search) -> Self {
        // The root row is searched only to learn whether it holds a bridge.
        if search.table().name == ROOT {
            return Self::new(search, &[]);
        }
        let grows = |column: &Column| {
            column.ty.max == UNLIMITED
                && (column.ephemeral || column.ty.references().next().is_some())
        };
        Self {
            columns: search.table().own_columns().iter().filter(|column| !grows(column)).collect(),
            search,
        }
    }
}

pub fn uuid_of(json: &Value) -> Result<Uuid> {
    json[1]
        .as_str()
        .and_then(parse_uuid)
        .ok_or_else(|| format!("the server sent {json} for a UUID").into())
}

impl Store<'_> {
    fn lacks(&self, id: Id, names: &[&str]) -> bool {
        self.records.get(&id).is_none_or(|record| {
            let has = |name: &&str| {
                record.cells.get(&id.column(name).index).is_some_and(|cell| cell.is_fetched())
            };
            record.origin == Origin::Stored && !names.iter().all(has)
        })
    }

    /// Fetches columns of rows that are known by UUID.
    pub fn load(&mut self, ids: &[Id], columns: &[&str]) -> Result<()> {
        let wanted: Vec<_> = ids.iter().copied().filter(|&id| self.lacks(id, columns)).collect();
        let queries: Vec<_> =
            wanted.iter().map(|&id| Query::new(Search::row(id), columns)).collect();
        for (id, found) in wanted.into_iter().zip(self.select(&queries)?) {
            if found.is_empty() {
                if self.records.contains_key(&id) {
                    return Err(crate::Stop::Conflict);
                }
                self.records.entry(id).or_default().origin = Origin::Missing;
            }
        }
        Ok(())
    }

    /// Fetches columns of whole tables, as they are at one moment.
    pub fn scan(&mut self, tables: &[(&'static Table, &[&str])]) -> Result<()> {
        let mut queries = Vec::new();
        for (table, columns) in tables {
            let search = Search { table: table.index, filter: None };
            if self
                .searched
                .get(&search)
                .is_none_or(|ids| ids.iter().any(|&id| self.lacks(id, columns)))
            {
                queries.push(Query::new(search, columns));
            }
        }
        self.select_and_remember(queries)
    }

    /// Runs searches ahead of the `find` calls that will need them.
    pub fn search(&mut self, searches: &[Search]) -> Result<()> {
        let due = searches
            .iter()
            .filter(|search| !self.searched.contains_key(search) && !self.is_for_new_row(search));
        self.select_and_remember(due.cloned().map(Query::with_small_columns).collect())
    }

    /// No stored row can refer to a new one.
    fn is_for_new_row(&self, search: &Search) -> bool {
        let Some((at, Atom::Uuid(uuid))) = &search.filter else { return false };
        search.table().columns[*at]
            .ty
            .references()
            .any(|reference| self.is_new(Id::new(table(&reference.table), *uuid)))
    }

    fn select_and_remember(&mut self, queries: Vec<Query>) -> Result<()> {
        let answers = self.select(&queries)?;
        for (query, found) in queries.into_iter().zip(answers) {
            self.searched.entry(query.search).or_insert(found);
        }
        Ok(())
    }

    fn select(&mut self, queries: &[Query]) -> Result<Vec<Vec<Id>>> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        self.fetches += 1;
        let results =
            self.session.transact(queries.iter().map(|query| self.operation(query)).collect())?;
        match first_error(&results) {
            None => queries
                .iter()
                .zip(&results)
                .map(|(query, result)| self.take_in(query, result))
                .collect(),
            Some(error) if self.session.schema.is_some() => bail!("transaction error: {error}"),
            Some(_) => self.session.fetch_schema().and_then(|()| self.select(queries)),
        }
    }

    /// False for what an older server's schema lacks, which reads as empty or as the default.
    pub fn server_has(&self, table: &Table, column: &str) -> bool {
        self.session.schema.as_ref().is_none_or(|schema| {
            schema.table(&table.name).is_some_and(|table| table.column(column).is_some())
        })
    }

    fn operation(&self, query: &Query) -> Value {
        let table = query.search.table();
        if !self.server_has(table, "_uuid") {
            return json!({"op": "comment", "comment": ""});
        }
        let names = query.columns.iter().map(|column| column.name.as_str()).chain(["_uuid"]);
        let mut operation = query.search.operation("select");
        operation["columns"] = names.filter(|name| self.server_has(table, name)).collect();
        operation
    }

    /// Returns the rows in order.
    fn take_in(&mut self, query: &Query, result: &Value) -> Result<Vec<Id>> {
        let mut found = Vec::new();
        for row in result["rows"].as_array().into_iter().flatten() {
            let id = Id::new(query.search.table(), uuid_of(&row["_uuid"])?);
            let record = self.records.entry(id).or_default();
            for column in &query.columns {
                let value = row
                    .get(&column.name)
                    .map(|json| column.ty.parse_unchecked(json))
                    .transpose()?;
                record
                    .cells
                    .entry(column.index)
                    .or_default()
                    .fill(value.unwrap_or_else(|| column.default.clone()));
            }
            found.push(id);
        }
        found.sort();
        Ok(found)
    }
}
