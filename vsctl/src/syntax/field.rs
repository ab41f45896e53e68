//! Arguments that name a column, and perhaps a key in it and a value.

use ovsdb::Atom;
use ovsdb::schema::{BaseType, Column, Table};

use super::{parse_atom, token};
use crate::symbols::Symbols;
use crate::{Result, bail, names};

/// The start of an argument of the form `COLUMN[:KEY][OPERATOR VALUE]`.
pub struct Field<'a> {
    pub column: &'static Column,
    pub key: Option<&'a str>,
    rest: &'a str,
    whole: &'a str,
}

impl<'a> Field<'a> {
    pub fn parse(table: &'static Table, whole: &'a str) -> Result<Self> {
        let mut rest = whole;
        let column = match token(&mut rest)? {
            "" => bail!("{whole}: missing column name"),
            name => names::column(table, name)?,
        };
        let key = rest
            .strip_prefix(':')
            .map(|after| rest = after)
            .map(|()| token(&mut rest))
            .transpose()?;
        Ok(Self { column, key, rest, whole })
    }

    /// Checks that nothing follows.
    pub fn alone(self) -> Result<Self> {
        if self.rest.is_empty() {
            Ok(self)
        } else {
            bail!("{}: trailing garbage \"{}\" in argument", self.whole, self.rest)
        }
    }

    /// The longest of `operators` that follows, and the value after it.
    pub fn operation(&self, operators: &[&'static str]) -> Result<(&'static str, &'a str)> {
        let splits = operators
            .iter()
            .filter_map(|&operator| Some((operator, self.rest.strip_prefix(operator)?)));
        splits
            .filter(|(_, value)| !value.is_empty())
            .max_by_key(|(operator, _)| operator.len())
            .ok_or_else(|| {
                let mut names: Vec<_> =
                    operators.iter().map(|operator| format!("\"{operator}\"")).collect();
                if let [_, .., last] = &mut names[..] {
                    last.insert_str(0, "or ");
                }
                format!(
                    "{}: argument does not end in {} followed by a value.",
                    self.whole,
                    names.join(", ")
                )
                .into()
            })
    }

    /// The key, if there is one, and the type of the values under it.
    pub fn parse_key(
        &self,
        purpose: &str,
        symbols: &mut Symbols,
    ) -> Result<Option<(Atom, &'static BaseType)>> {
        match (self.key, &self.column.ty.value) {
            (None, _) => Ok(None),
            (Some(key), Some(value_type)) => {
                Ok(Some((parse_atom(key, &self.column.ty.key, symbols)?, value_type)))
            }
            (Some(_), None) => {
                bail!("cannot specify key to {purpose} for non-map column {}", self.column.name)
            }
        }
    }
}
