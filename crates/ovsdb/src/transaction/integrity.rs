//! The checks and consequences of a commit. Each looks only at the rows that the transaction wrote
//! and at their neighbours.

use std::collections::BTreeSet;
use std::sync::Arc;

use ahash::HashMap;
use uuid::Uuid;

use super::Transaction;
use crate::change::{Change, Changes};
use crate::database::Database;
use crate::datum::Entry;
use crate::error::{Result, refuse};
use crate::row::{Row, RowId};
use crate::schema::Table;

pub(super) fn settle(transaction: Transaction) -> Result<Changes> {
    let mut commit = Commit { transaction, gained: HashMap::default(), suspects: Vec::new() };
    for change in commit.changes() {
        commit.count(&change);
    }
    commit.check_strong_references()?;
    commit.collect_garbage();
    commit.drop_weak_references()?;
    // A map pair that lost its weak half may have held the last strong reference to a row.
    while commit.collect_garbage() {
        commit.drop_weak_references()?;
    }
    let changes: Vec<_> = commit.changes().into_iter().filter_map(with_new_version).collect();
    check_row_counts(commit.transaction.database, &changes)?;
    commit.check_indexes(&changes)?;
    Ok(changes.into_iter().collect())
}

struct Commit<'a> {
    transaction: Transaction<'a>,
    /// The strong references that each row gained or lost.
    gained: HashMap<RowId, isize>,
    /// Rows that may have become garbage.
    suspects: Vec<RowId>,
}

impl Commit<'_> {
    fn changes(&self) -> Vec<Change> {
        let Transaction { database, written } = &self.transaction;
        let all = written
            .iter()
            .map(|(&id, new)| Change { old: database.by_id(id).cloned(), new: new.clone() });
        all.filter(|change| change.old.is_some() || change.new.is_some()).collect()
    }

    fn count(&mut self, change: &Change) {
        self.suspects.push(change.row().id());
        change.for_each_reference(|reference, uuid, delta| {
            if !reference.weak {
                let target = self.transaction.database.target(reference, uuid);
                *self.gained.entry(target).or_default() += delta;
                self.suspects.push(target);
            }
        });
    }

    fn replace(&mut self, id: RowId, new: Option<Arc<Row>>) {
        let change = Change { old: self.transaction.get(id).cloned(), new };
        self.count(&change);
        self.transaction.written.insert(id, change.new);
    }

    fn references(&self, id: RowId) -> isize {
        self.transaction.database.strong_references(id) + self.gained.get(&id).unwrap_or(&0)
    }

    fn check_strong_references(&self) -> Result<()> {
        let database = self.transaction.database;
        let dangles =
            |id: &&RowId| self.transaction.get(**id).is_none() && self.references(**id) > 0;
        let Some(&id @ (table, uuid)) = self.suspects.iter().find(dangles) else { return Ok(()) };
        let (table, count) = (&database.schema().tables[table].name, self.references(id));
        match database.by_id(id) {
            Some(_) => refuse!(
                Integrity,
                "cannot delete {table} row {uuid} because of {count} remaining reference(s)"
            ),
            None => {
                refuse!(Integrity, "a column references nonexistent row {uuid} in table {table}.")
            }
        }
    }

    /// Returns whether there was any.
    fn collect_garbage(&mut self) -> bool {
        let mut found = false;
        while let Some(id) = self.suspects.pop() {
            if self.transaction.get(id).is_some_and(|row| !row.table().is_root)
                && self.references(id) == 0
            {
                self.replace(id, None);
                found = true;
            }
        }
        found
    }

    fn drop_weak_references(&mut self) -> Result<()> {
        let database = self.transaction.database;
        let mut dangling = BTreeSet::new();
        for change in self.changes() {
            let id = change.row().id();
            if change.new.is_none() {
                dangling.extend(database.holders(id).map(|holder| (holder, id)));
            }
            change.for_each_reference(|reference, uuid, delta| {
                let target = database.target(reference, uuid);
                if reference.weak && delta > 0 && self.transaction.get(target).is_none() {
                    dangling.insert((id, target));
                }
            });
        }
        for (holder, target) in dangling {
            if let Some(row) = self.transaction.get(holder)
                && let Some(row) =
                    without_weak_references(row, &database.schema().tables[target.0], target.1)?
            {
                self.replace(holder, Some(Arc::new(row)));
            }
        }
        Ok(())
    }

    fn check_indexes(&self, changes: &[Change]) -> Result<()> {
        let mut claimed = HashMap::default();
        for row in changes.iter().filter_map(|change| change.new.as_ref()) {
            let table = row.table();
            for (index, columns) in table.indexes.iter().enumerate() {
                let key = row.project(columns);
                let stored = self.transaction.database.by_index(table.index, index, &key);
                let keeper = stored
                    .and_then(|stored| self.transaction.get(stored.id()))
                    .filter(|now| now.project(columns) == key);
                let rivals = [
                    keeper.map(|row| row.uuid()),
                    claimed.insert((table.index, index, key), row.uuid()),
                ];
                if let Some(rival) = rivals.into_iter().flatten().find(|&rival| rival != row.uuid())
                {
                    return duplicate(row, columns, rival);
                }
            }
        }
        Ok(())
    }
}

/// `None` if the row has no weak reference to that one.
fn without_weak_references(row: &Row, table: &Table, uuid: Uuid) -> Result<Option<Row>> {
    let mut pruned: Option<Row> = None;
    for column in &row.table().columns {
        let (ty, value) = (&column.ty, &row.values[column.index]);
        if !ty.references().any(|reference| reference.weak && reference.table == table.name) {
            continue;
        }
        let dangles = |entry: &&Entry| {
            ty.targets(entry).any(|(to, row)| to.weak && to.table == table.name && row == uuid)
        };
        let unwanted: Vec<_> = if ty.is_map() {
            value.iter().filter(dangles).collect()
        } else {
            Vec::from_iter(value.get(&uuid.into()))
        };
        for entry in unwanted {
            let value = &mut pruned.get_or_insert_with(|| row.clone()).values[column.index];
            value.remove(&entry.key);
            if value.len() < ty.min {
                return refuse!(
                    Constraint,
                    "Deletion of weak reference to {uuid} left column \"{}\" of table {} empty.",
                    column.name,
                    row.table().name
                );
            }
        }
    }
    Ok(pruned)
}

/// `None` if the change changes nothing.
fn with_new_version(mut change: Change) -> Option<Change> {
    change.row().table().own_columns().iter().find(|column| change.differs(column.index))?;
    if let Some(new) = &mut change.new {
        Arc::make_mut(new).values[Table::VERSION] = Uuid::new_v4().into();
    }
    Some(change)
}

/// `changes` is in order of table.
fn check_row_counts(database: &Database, changes: &[Change]) -> Result<()> {
    for group in changes.chunk_by(|a, b| a.row().table().index == b.row().table().index) {
        let table = group[0].row().table();
        let count = database.rows_of(table.index).len()
            + group.iter().filter(|change| change.old.is_none()).count()
            - group.iter().filter(|change| change.new.is_none()).count();
        if let Some(limit) = table.max_rows.filter(|&limit| count > limit) {
            return refuse!(
                Constraint,
                "transaction causes \"{}\" table to contain {count} rows, greater than the schema-defined limit of {limit} row(s)",
                table.name
            );
        }
    }
    Ok(())
}

fn duplicate(row: &Row, columns: &[usize], rival: Uuid) -> Result<()> {
    let table = row.table();
    let values: Vec<_> =
        columns.iter().flat_map(|&at| row.values[at].keys()).map(ToString::to_string).collect();
    let names: Vec<_> =
        columns.iter().map(|&at| format!("\"{}\"", table.columns[at].name)).collect();
    refuse!(
        Constraint,
        "Transaction causes multiple rows in \"{}\" table to have identical values ({}) for index on column {}.  The rows are {rival} and {}.",
        table.name,
        values.join(" and "),
        names.join(" and "),
        row.uuid()
    )
}
