//! Database schemas, and their JSON form.

mod builtin;
mod types;
mod values;

use std::sync::Arc;

pub(crate) use builtin::server;
pub use builtin::{ROOT, vswitch};
use serde_json::{Map, Value, json};
pub use types::{AtomType, BaseType, Reference, Type, UNLIMITED};
pub(crate) use values::Symbols;

use crate::datum::Datum;
use crate::error::{Result, refuse};
use crate::json::{self, Members};

#[derive(Debug, PartialEq)]
pub struct Schema {
    pub name: String,
    pub version: Option<String>,
    pub cksum: Option<String>,
    /// In order of name.
    pub tables: Vec<Arc<Table>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Table {
    pub name: String,
    /// The table's place in its schema.
    pub index: usize,
    /// `_uuid`, `_version`, then the rest in order of name.
    pub columns: Vec<Column>,
    /// Rows of other tables live only while strongly referred to.
    pub is_root: bool,
    pub max_rows: Option<usize>,
    /// Groups of columns whose values are unique.
    pub indexes: Vec<Vec<usize>>,
}

#[derive(Debug, PartialEq)]
pub struct Column {
    pub name: String,
    /// The column's place in its table.
    pub index: usize,
    pub ty: Type,
    pub default: Datum,
    pub mutable: bool,
    /// Ephemeral columns are not written to the file.
    pub ephemeral: bool,
}

impl Schema {
    fn new(name: &str, version: Option<&str>, cksum: Option<&str>, mut tables: Vec<Table>) -> Self {
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        // Schemas from before garbage collection mark no table.
        let all_roots = !tables.iter().any(|table| table.is_root);
        let tables = tables.into_iter().enumerate();
        Self {
            name: name.to_owned(),
            version: version.map(str::to_owned),
            cksum: cksum.map(str::to_owned),
            tables: tables
                .map(|(index, table)| {
                    Arc::new(Table { index, is_root: table.is_root || all_roots, ..table })
                })
                .collect(),
        }
    }

    pub fn table(&self, name: &str) -> Option<&Arc<Table>> {
        self.tables
            .binary_search_by(|table| table.name.as_str().cmp(name))
            .ok()
            .map(|at| &self.tables[at])
    }

    pub(crate) fn require(&self, name: &str) -> Result<&Arc<Table>> {
        self.table(name).map_or_else(|| refuse!(Syntax, "No table named {name}."), Ok)
    }

    /// The version as numbers, for comparing; empty if there is none.
    pub(crate) fn version_numbers(&self) -> Vec<u64> {
        self.version
            .iter()
            .flat_map(|text| text.split('.'))
            .map_while(|part| part.parse().ok())
            .collect()
    }

    pub fn from_json(json: &Value) -> Result<Self> {
        let members = Members::new(json, &["name", "version", "cksum", "tables"])?;
        let tables = members.required("tables", json::object)?.iter();
        let schema = Self::new(
            members.required("name", json::id)?,
            members.optional("version", json::string)?,
            members.optional("cksum", json::string)?,
            tables.map(|(name, table)| Table::from_json(name, table)).collect::<Result<_>>()?,
        );
        if schema.version.is_some() && schema.version_numbers().len() != 3 {
            return refuse!(Syntax, "schema version is not in format x.y.z");
        }
        for column in schema.tables.iter().flat_map(|table| &table.columns) {
            column
                .ty
                .references()
                .try_for_each(|reference| schema.require(&reference.table).map(drop))?;
        }
        Ok(schema)
    }

    pub fn to_json(&self) -> Value {
        let all_roots = self.tables.iter().all(|table| table.is_root);
        let tables: Map<_, _> = self
            .tables
            .iter()
            .map(|table| (table.name.clone(), table.to_json(all_roots)))
            .collect();
        without_nulls(
            json!({"name": self.name, "version": self.version, "cksum": self.cksum, "tables": tables}),
        )
    }
}

impl Table {
    pub const UUID: usize = 0;
    pub const VERSION: usize = 1;

    fn new(name: &str, own: impl IntoIterator<Item = Column>) -> Self {
        let automatic =
            |name| Column::new(name, Type::scalar(BaseType::new(AtomType::Uuid))).immutable();
        let mut columns = vec![automatic("_uuid"), automatic("_version")];
        columns.extend(own);
        columns[2..].sort_by(|a, b| a.name.cmp(&b.name));
        columns.iter_mut().enumerate().for_each(|(index, column)| column.index = index);
        Self { name: name.to_owned(), columns, ..Self::default() }
    }

    /// All but `_uuid` and `_version`.
    pub fn own_columns(&self) -> &[Column] {
        &self.columns[2..]
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        let own = self.own_columns();
        match own.binary_search_by(|column| column.name.as_str().cmp(name)) {
            Ok(at) => Some(&own[at]),
            Err(_) => self.columns[..2].iter().find(|column| column.name == name),
        }
    }

    pub(crate) fn require(&self, name: &str) -> Result<&Column> {
        self.column(name)
            .map_or_else(|| refuse!(UnknownColumn, "No column {name} in table {}.", self.name), Ok)
    }

    /// Parses an array of column names.
    pub(crate) fn parse_columns(&self, json: &Value) -> Result<Vec<usize>> {
        let find = |name| {
            self.column(json::string(name)?).ok_or_else(|| json::expected("column name", name))
        };
        json::array(json)?.iter().map(|name| Ok(find(name)?.index)).collect()
    }

    fn from_json(name: &str, json: &Value) -> Result<Self> {
        let members = Members::new(json, &["columns", "maxRows", "isRoot", "indexes"])?;
        let columns = members.required("columns", json::object)?.iter();
        let columns: Vec<_> =
            columns.map(|(name, column)| Column::from_json(name, column)).collect::<Result<_>>()?;
        let mut table = Self::new(check_name(name)?, columns);
        table.is_root = members.optional("isRoot", json::boolean)?.unwrap_or(false);
        table.max_rows = members.optional("maxRows", json::count)?;
        let indexes = members.optional("indexes", json::array)?.unwrap_or_default();
        table.indexes =
            indexes.iter().map(|index| table.parse_columns(index)).collect::<Result<_>>()?;
        if table.own_columns().is_empty() || table.max_rows == Some(0) {
            return refuse!(
                Syntax,
                "table {name} must have at least one column and allow at least one row"
            );
        }
        if table
            .indexes
            .iter()
            .any(|index| index.is_empty() || index.iter().any(|&at| table.columns[at].ephemeral))
        {
            return refuse!(Syntax, "an index of table {name} is empty or has an ephemeral column");
        }
        Ok(table)
    }

    fn to_json(&self, all_roots: bool) -> Value {
        let columns: Map<_, _> = self
            .own_columns()
            .iter()
            .map(|column| (column.name.clone(), column.to_json()))
            .collect();
        let names =
            |index: &Vec<usize>| index.iter().map(|&at| &self.columns[at].name).collect::<Vec<_>>();
        without_nulls(json!({
            "columns": columns,
            "isRoot": (self.is_root && !all_roots).then_some(true),
            "maxRows": self.max_rows,
            "indexes": (!self.indexes.is_empty()).then(|| self.indexes.iter().map(names).collect::<Vec<_>>()),
        }))
    }
}

impl Column {
    fn new(name: &str, ty: Type) -> Self {
        Self {
            name: name.to_owned(),
            index: 0,
            default: ty.default_value(),
            ty,
            mutable: true,
            ephemeral: false,
        }
    }

    fn immutable(self) -> Self {
        Self { mutable: false, ..self }
    }

    fn from_json(name: &str, json: &Value) -> Result<Self> {
        let members = Members::new(json, &["type", "mutable", "ephemeral"])?;
        let ty = members.required("type", Type::from_json)?;
        // A weak reference must be able to go when its row does.
        let is_weak = ty.references().any(|reference| reference.weak);
        Ok(Self {
            mutable: is_weak || members.optional("mutable", json::boolean)?.unwrap_or(true),
            ephemeral: members.optional("ephemeral", json::boolean)?.unwrap_or(false),
            ..Self::new(check_name(name)?, ty)
        })
    }

    fn to_json(&self) -> Value {
        without_nulls(json!({
            "type": self.ty.to_json(),
            "mutable": (!self.mutable).then_some(false),
            "ephemeral": self.ephemeral.then_some(true),
        }))
    }
}

fn check_name(name: &str) -> Result<&str> {
    if json::is_id(name) && !name.starts_with('_') {
        Ok(name)
    } else {
        refuse!(Syntax, "name \"{name}\" is invalid or reserved")
    }
}

fn without_nulls(mut json: Value) -> Value {
    if let Some(members) = json.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    json
}
