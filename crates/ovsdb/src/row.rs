//! Rows, and typed access to their columns.

use std::sync::Arc;

use serde_json::{Map, Value};
use uuid::Uuid;

use crate::atom::Atom;
use crate::datum::Datum;
use crate::schema::{Column, Table};

/// A table's place in the schema, and a row's UUID.
pub(crate) type RowId = (usize, Uuid);

/// One version of a row. The accessors take a column's name, and panic if the table has no such
/// column; an empty optional column reads as `None`, `""`, 0 or false.
#[derive(Clone)]
pub struct Row {
    table: Arc<Table>,
    uuid: Uuid,
    pub(crate) values: Vec<Datum>,
}

impl Row {
    /// A row of default values.
    pub fn new(table: &Arc<Table>, uuid: Uuid) -> Self {
        let mut values: Vec<_> =
            table.columns.iter().map(|column| column.default.clone()).collect();
        values[Table::UUID] = uuid.into();
        Self { table: table.clone(), uuid, values }
    }

    /// The same row with one column changed.
    pub fn with(mut self, column: &str, value: impl Into<Datum>) -> Self {
        let index = self.column(column).index;
        self.values[index] = value.into();
        self
    }

    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    pub(crate) fn id(&self) -> RowId {
        (self.table.index, self.uuid)
    }

    pub(crate) fn column(&self, name: &str) -> &Column {
        crate::audit::note(&self.table.name, name, None);
        self.table
            .column(name)
            .unwrap_or_else(|| panic!("table {} has no column {name}", self.table.name))
    }

    pub fn get(&self, column: &str) -> &Datum {
        &self.values[self.column(column).index]
    }

    pub fn opt_str(&self, column: &str) -> Option<&str> {
        self.get(column).first()?.as_str()
    }

    pub fn str(&self, column: &str) -> &str {
        self.opt_str(column).unwrap_or_default()
    }

    pub fn opt_int(&self, column: &str) -> Option<i64> {
        self.get(column).first()?.as_int()
    }

    pub fn int(&self, column: &str) -> i64 {
        self.opt_int(column).unwrap_or_default()
    }

    pub fn opt_bool(&self, column: &str) -> Option<bool> {
        self.get(column).first().map(|atom| *atom == Atom::Boolean(true))
    }

    pub fn bool(&self, column: &str) -> bool {
        self.opt_bool(column).unwrap_or_default()
    }

    pub fn strs(&self, column: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.get(column).keys().filter_map(Atom::as_str)
    }

    pub fn ints(&self, column: &str) -> impl Iterator<Item = i64> + use<'_> {
        self.get(column).keys().filter_map(Atom::as_int)
    }

    pub fn uuids(&self, column: &str) -> impl Iterator<Item = Uuid> + use<'_> {
        self.get(column).keys().filter_map(Atom::as_uuid)
    }

    /// One value of a string map such as `other_config`.
    pub fn map_str(&self, column: &str, key: &str) -> Option<&str> {
        crate::audit::note(&self.table.name, column, Some(key));
        self.get(column).get(&key.into())?.value.as_ref()?.as_str()
    }

    /// The pairs of a string map.
    pub fn pairs(&self, column: &str) -> impl Iterator<Item = (&str, &str)> + use<'_> {
        self.get(column)
            .iter()
            .filter_map(|entry| Some((entry.key.as_str()?, entry.value.as_ref()?.as_str()?)))
    }

    pub(crate) fn project(&self, columns: &[usize]) -> Vec<Datum> {
        columns.iter().map(|&at| self.values[at].clone()).collect()
    }

    pub(crate) fn is_default(&self, column: usize) -> bool {
        self.values[column] == self.table.columns[column].default
    }

    pub(crate) fn to_json(&self, columns: impl IntoIterator<Item = usize>) -> Value {
        self.encode(columns, |column| self.values[column.index].clone())
    }

    /// How `columns` differ from those of `old`.
    pub(crate) fn difference_json(
        &self,
        old: &Self,
        columns: impl IntoIterator<Item = usize>,
    ) -> Value {
        self.encode(columns, |column| {
            column.ty.difference(&old.values[column.index], &self.values[column.index])
        })
    }

    fn encode(
        &self,
        columns: impl IntoIterator<Item = usize>,
        value: impl Fn(&Column) -> Datum,
    ) -> Value {
        let columns = columns.into_iter().map(|at| &self.table.columns[at]);
        columns
            .map(|column| (column.name.clone(), column.ty.encode(&value(column))))
            .collect::<Map<_, _>>()
            .into()
    }

    /// Takes in stored or replicated columns: whole values, or else differences.
    pub(crate) fn absorb(&mut self, json: &Value, are_differences: bool) -> crate::Result<()> {
        for (name, json) in crate::json::object(json)? {
            let column = self.table.require(name)?;
            let (value, given) = (&mut self.values[column.index], column.ty.parse_unchecked(json)?);
            if are_differences { column.ty.apply_difference(value, given) } else { *value = given }
        }
        Ok(())
    }
}

impl std::fmt::Debug for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let columns = (0..self.values.len()).filter(|&at| !self.is_default(at));
        write!(f, "{} {}", self.table.name, self.to_json(columns))
    }
}
