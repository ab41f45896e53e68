//! `where` clauses.

use std::sync::Arc;

use serde_json::Value;

use crate::database::Database;
use crate::datum::Datum;
use crate::error::{Result, refuse};
use crate::json;
use crate::row::Row;
use crate::schema::{AtomType, Symbols, Table, UNLIMITED};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    Less,
    AtMost,
    Equal,
    Unequal,
    AtLeast,
    Greater,
    Includes,
    Excludes,
}

#[derive(Clone, Debug)]
pub enum Clause {
    Constant(bool),
    Test { column: usize, function: Function, argument: Datum },
}

impl Clause {
    pub fn parse_all(
        table: &Table,
        json: &Value,
        mut symbols: Option<&mut Symbols>,
    ) -> Result<Vec<Self>> {
        json::array(json)?
            .iter()
            .map(|clause| Self::parse(table, clause, symbols.as_deref_mut()))
            .collect()
    }

    fn parse(table: &Table, json: &Value, symbols: Option<&mut Symbols>) -> Result<Self> {
        if let Some(constant) = json.as_bool() {
            return Ok(Self::Constant(constant));
        }
        let [Value::String(column), Value::String(name), argument] = json::array(json)? else {
            return Err(json::expected("condition", json));
        };
        let column = table.require(column)?;
        let ty = &column.ty;
        let is_number = !ty.is_map()
            && ty.max == 1
            && matches!(ty.key.atom, AtomType::Integer | AtomType::Real);
        let (function, size) = match name.as_str() {
            "==" => (Function::Equal, ty.min..=ty.max),
            "!=" => (Function::Unequal, ty.min..=ty.max),
            "includes" if ty.is_scalar() => (Function::Equal, 1..=1),
            "excludes" if ty.is_scalar() => (Function::Unequal, 1..=1),
            "includes" => (Function::Includes, 0..=ty.max),
            "excludes" => (Function::Excludes, 0..=UNLIMITED),
            "<" | "<=" | ">=" | ">" if !is_number => {
                return refuse!(
                    Syntax,
                    "Type mismatch: \"{name}\" operator may not be applied to column {}.",
                    column.name
                );
            }
            "<" => (Function::Less, 1..=1),
            "<=" => (Function::AtMost, 1..=1),
            ">=" => (Function::AtLeast, 1..=1),
            ">" => (Function::Greater, 1..=1),
            _ => return refuse!(UnknownFunction, "No function named {name}."),
        };
        Ok(Self::Test {
            column: column.index,
            function,
            argument: ty.sized(size).parse(argument, symbols)?,
        })
    }

    pub fn column(&self) -> Option<usize> {
        if let Self::Test { column, .. } = self { Some(*column) } else { None }
    }

    pub fn holds(&self, row: &Row) -> bool {
        let (value, function, argument) = match self {
            Self::Constant(constant) => return *constant,
            Self::Test { column, function, argument } => (&row.values[*column], function, argument),
        };
        match function {
            Function::Equal => value == argument,
            Function::Unequal => value != argument,
            Function::Includes => argument.iter().all(|entry| value.contains(entry)),
            Function::Excludes => !argument.iter().any(|entry| value.contains(entry)),
            _ if value.is_empty() => false,
            Function::Less => value < argument,
            Function::AtMost => value <= argument,
            Function::AtLeast => value >= argument,
            Function::Greater => value > argument,
        }
    }

    /// The UUID, if this clause is `_uuid == UUID`.
    pub fn pinned_row(&self) -> Option<uuid::Uuid> {
        match self {
            Self::Test { column: Table::UUID, function: Function::Equal, argument } => {
                argument.first()?.as_uuid()
            }
            _ => None,
        }
    }

    /// A few rows among which are all that satisfy this clause, if no scan is needed to find them.
    pub fn candidates<'a>(
        &self,
        database: &'a Database,
        table: &Table,
    ) -> Option<Vec<&'a Arc<Row>>> {
        let (column, function, argument) = match self {
            Self::Constant(constant) => return (!constant).then(Vec::new),
            Self::Test { column, function, argument } => (*column, *function, argument),
        };
        if let Some(uuid) = self.pinned_row() {
            return Some(Vec::from_iter(database.by_id((table.index, uuid))));
        }
        if function == Function::Equal
            && let Some(index) = table.indexes.iter().position(|columns| *columns == [column])
        {
            return Some(Vec::from_iter(database.by_index(
                table.index,
                index,
                std::slice::from_ref(argument),
            )));
        }
        let wanted = argument
            .iter()
            .next()
            .filter(|_| matches!(function, Function::Equal | Function::Includes))?;
        // A row's references to itself are not tracked.
        let (reference, uuid) =
            table.columns[column].ty.targets(wanted).find(|(to, _)| to.table != table.name)?;
        let holders = database.holders(database.target(reference, uuid));
        Some(holders.filter(|id| id.0 == table.index).filter_map(|id| database.by_id(id)).collect())
    }
}
