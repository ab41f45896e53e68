//! The database as the commands see it: rows fetched on demand, with their changes on top.

mod cell;
mod commit;
mod fetch;

use std::collections::{BTreeMap, BTreeSet, HashMap};

pub use commit::{Commit, Committed};
use ovsdb::schema::{Column, Table, vswitch};
use ovsdb::{Atom, Datum, Uuid};

use self::cell::Cell;
pub use self::fetch::Search;
use crate::session::Session;
use crate::{Result, Stop};

/// A table that the program's own code names.
pub fn table(name: &str) -> &'static Table {
    vswitch().table(name).unwrap_or_else(|| panic!("the schema has no table {name}"))
}

fn column(table: &'static Table, name: &str) -> &'static Column {
    table.column(name).unwrap_or_else(|| panic!("table {} has no column {name}", table.name))
}

/// Names a row. A new row has a provisional UUID until the commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    table: usize,
    pub uuid: Uuid,
}

impl Id {
    pub fn new(table: &Table, uuid: Uuid) -> Self {
        Self { table: table.index, uuid }
    }

    pub fn table(self) -> &'static Table {
        &vswitch().tables[self.table]
    }

    pub fn column(self, name: &str) -> &'static Column {
        column(self.table(), name)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Origin {
    #[default]
    Stored,
    /// Asked for by UUID, and not found.
    Missing,
    New,
    /// New, with a UUID that the user chose.
    NewWithUuid,
}

#[derive(Default)]
struct Record {
    origin: Origin,
    deleted: bool,
    /// Gone from its table, but still part of its bridge or port.
    destroyed: bool,
    cells: BTreeMap<usize, Cell>,
}

impl Record {
    fn is_new(&self) -> bool {
        matches!(self.origin, Origin::New | Origin::NewWithUuid)
    }

    fn is_live(&self) -> bool {
        !self.deleted && self.origin != Origin::Missing
    }
}

pub struct Store<'a> {
    session: &'a mut Session,
    records: BTreeMap<Id, Record>,
    /// The server's answers.
    searched: HashMap<Search, Vec<Id>>,
    /// The rows whose changes may make them answer a search.
    written: HashMap<Search, BTreeSet<Id>>,
    /// How many transactions have fetched something.
    fetches: usize,
}

impl<'a> Store<'a> {
    pub fn new(session: &'a mut Session) -> Self {
        Self {
            session,
            records: BTreeMap::new(),
            searched: HashMap::new(),
            written: HashMap::new(),
            fetches: 0,
        }
    }

    /// The tables on which the outcome so far depends.
    pub fn tables_read(&self) -> BTreeSet<&'static str> {
        let tables =
            self.records.keys().map(|id| id.table()).chain(self.searched.keys().map(Search::table));
        tables.map(|table| table.name.as_str()).collect()
    }

    fn is_live(&self, id: Id) -> bool {
        self.records.get(&id).is_some_and(Record::is_live)
    }

    pub fn is_listed(&self, id: Id) -> bool {
        self.records.get(&id).is_some_and(|record| record.is_live() && !record.destroyed)
    }

    pub fn is_new(&self, id: Id) -> bool {
        self.records.get(&id).is_some_and(Record::is_new)
    }

    pub fn exists(&mut self, id: Id) -> Result<bool> {
        self.load(&[id], &[])?;
        Ok(self.is_listed(id))
    }

    /// Every row of a table, fetched with the given columns.
    pub fn all(&mut self, table: &'static Table, columns: &[&str]) -> Result<Vec<Id>> {
        self.scan(&[(table, columns)])?;
        let range = Id::new(table, Uuid::nil())..=Id::new(table, Uuid::max());
        Ok(self.records.range(range).map(|(&id, _)| id).filter(|&id| self.is_listed(id)).collect())
    }

    /// The rows whose column is or contains `atom`.
    pub fn find(&mut self, table: &str, column: &str, atom: impl Into<Atom>) -> Result<Vec<Id>> {
        let atom = atom.into();
        let search = Search::new(table, column, atom.clone());
        self.search(std::slice::from_ref(&search))?;
        let stored = self.searched.get(&search).map_or(&[][..], Vec::as_slice);
        let mut found: BTreeSet<_> =
            stored.iter().chain(self.written.get(&search).into_iter().flatten()).copied().collect();
        found.retain(|id| {
            let cell = self.records[id].cells.get(&id.column(column).index);
            self.is_live(*id)
                && cell
                    .and_then(|cell| cell.edit_includes(&atom))
                    .unwrap_or_else(|| stored.binary_search(id).is_ok())
        });
        Ok(found.into_iter().collect())
    }

    /// The existing rows that a column refers to, fetched with the given columns.
    pub fn children(&mut self, id: Id, column: &str, columns: &[&str]) -> Result<Vec<Id>> {
        self.all_children(&[id], column, columns)
    }

    /// Without those that an earlier command has destroyed.
    pub fn listed_children(&mut self, id: Id, column: &str) -> Result<Vec<Id>> {
        let mut children = self.children(id, column, &[])?;
        children.retain(|&child| self.is_listed(child));
        Ok(children)
    }

    pub fn all_children(
        &mut self,
        parents: &[Id],
        column: &str,
        columns: &[&str],
    ) -> Result<Vec<Id>> {
        let mut children = Vec::new();
        for &parent in parents {
            let (value, ty) = (self.get(parent, column)?, &parent.column(column).ty);
            let targets = value.iter().flat_map(|entry| ty.targets(entry));
            children
                .extend(targets.map(|(reference, uuid)| Id::new(table(&reference.table), uuid)));
        }
        self.load(&children, columns)?;
        children.retain(|&child| self.is_live(child));
        Ok(children)
    }

    fn cell(&mut self, id: Id, column: &Column) -> &mut Cell {
        let record = self.records.entry(id).or_default();
        let is_new = record.is_new();
        record.cells.entry(column.index).or_insert_with(|| {
            if is_new { Cell::new(column.default.clone()) } else { Cell::default() }
        })
    }

    fn fetched_cell(&mut self, id: Id, column: &str) -> Result<&mut Cell> {
        self.load(&[id], &[column])?;
        Some(self.cell(id, id.column(column)))
            .filter(|cell| cell.is_fetched())
            .ok_or(Stop::Conflict)
    }

    /// Reads a column. The commit will fail if another client changes it first.
    pub fn get(&mut self, id: Id, column: &str) -> Result<Datum> {
        if column == "_uuid" {
            Ok(id.uuid.into())
        } else {
            Ok(self.fetched_cell(id, column)?.read())
        }
    }

    pub fn string(&mut self, id: Id, column: &str) -> Result<String> {
        Ok(crate::syntax::format_bare(&self.get(id, column)?))
    }

    fn note_written(&mut self, id: Id, column: &str, value: &Datum) {
        for key in value.keys() {
            self.written
                .entry(Search::new(&id.table().name, column, key.clone()))
                .or_default()
                .insert(id);
        }
    }

    pub fn set(&mut self, id: Id, column: &str, value: impl Into<Datum>) -> Result<()> {
        let value = value.into();
        self.note_written(id, column, &value);
        // Knowing the old value tells whether there is anything to commit and to wait for.
        self.fetched_cell(id, column)?.replace(value);
        Ok(())
    }

    pub fn clear(&mut self, id: Id, column: &str) -> Result<()> {
        self.set(id, column, Datum::default())
    }

    /// Reads, changes and writes back a column.
    pub fn edit(&mut self, id: Id, column: &str, change: impl FnOnce(&mut Datum)) -> Result<()> {
        let mut value = self.get(id, column)?;
        change(&mut value);
        self.set(id, column, value)
    }

    /// Adds to a set or map without fetching it.
    pub fn add(&mut self, id: Id, column: &str, entries: impl Into<Datum>) {
        let entries = entries.into();
        self.note_written(id, column, &entries);
        self.cell(id, id.column(column)).add(&entries);
    }

    /// Takes a reference out of a set without fetching it.
    pub fn remove(&mut self, id: Id, column: &str, child: Id) {
        self.cell(id, id.column(column)).remove(child.uuid.into());
    }

    pub fn insert(&mut self, table: &str, values: &[(&str, Datum)]) -> Result<Id> {
        let id = Id::new(self::table(table), Uuid::new_v4());
        self.insert_as(id, false);
        values.iter().try_for_each(|(column, value)| self.set(id, column, value.clone()))?;
        Ok(id)
    }

    /// Inserts a row of default values, whose UUID is provisional or else final.
    pub fn insert_as(&mut self, id: Id, is_final: bool) {
        let origin = if is_final { Origin::NewWithUuid } else { Origin::New };
        self.records.insert(id, Record { origin, ..Record::default() });
    }

    /// Hides a row from later commands. Unless its table is a root, only losing its last reference
    /// really deletes it.
    pub fn delete(&mut self, id: Id) {
        self.records.entry(id).or_default().deleted = true;
    }

    /// As `delete`, but the references to the row stay, so they still lead to it.
    pub fn destroy(&mut self, id: Id) {
        let record = self.records.entry(id).or_default();
        record.destroyed = true;
        record.deleted |= record.is_new() || id.table().is_root;
    }

    /// Deletes the rows that a column refers to, and empties it.
    pub fn delete_children(&mut self, id: Id, column: &str) -> Result<()> {
        self.children(id, column, &[])?.into_iter().for_each(|child| self.delete(child));
        self.clear(id, column)
    }
}
