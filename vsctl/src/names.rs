//! Finds the table, column or record that the user means.

use ovsdb::schema::{Column, ROOT, Table, vswitch};

use crate::{Result, bail};

/// How else than by UUID a record is named.
pub(crate) enum Alias {
    /// As `.`, being the table's only row.
    Only,
    Column(&'static str),
    /// By the name of the row, in another table, whose column refers to it.
    Via(&'static str, &'static str),
}

pub(crate) const ALIASES: &[(&str, Alias)] = &[
    (ROOT, Alias::Only),
    ("SSL", Alias::Only),
    ("Bridge", Alias::Column("name")),
    ("Port", Alias::Column("name")),
    ("Interface", Alias::Column("name")),
    ("Mirror", Alias::Column("name")),
    ("Flow_Table", Alias::Column("name")),
    ("Manager", Alias::Column("target")),
    ("Flow_Sample_Collector_Set", Alias::Column("id")),
    ("AutoAttach", Alias::Via("Bridge", "auto_attach")),
    ("Controller", Alias::Via("Bridge", "controller")),
    ("IPFIX", Alias::Via("Bridge", "ipfix")),
    ("NetFlow", Alias::Via("Bridge", "netflow")),
    ("sFlow", Alias::Via("Bridge", "sflow")),
    ("QoS", Alias::Via("Port", "qos")),
];

pub fn describe_records() -> String {
    let line = |(table, alias): &(&str, Alias)| match alias {
        Alias::Only => format!("  {table:30}\".\"\n"),
        Alias::Column(column) => format!("  {table:30}its {column}\n"),
        Alias::Via(parent, _) => format!("  {table:30}the name of its {parent}\n"),
    };
    ALIASES.iter().map(line).collect()
}

pub fn table_names() -> Vec<&'static str> {
    vswitch().tables.iter().map(|table| table.name.as_str()).collect()
}

fn fold(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().map(|byte| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() })
}

/// The item that `typed` names in full, or else all that it abbreviates.
fn matching<'a, T>(
    typed: &str,
    items: impl Iterator<Item = &'a T>,
    name: fn(&T) -> &str,
) -> Vec<&'a T> {
    let mut found: Vec<_> = items
        .filter(|item| !typed.is_empty() && fold(name(item)).take(typed.len()).eq(fold(typed)))
        .collect();
    if found.iter().any(|item| name(item).len() == typed.len()) {
        found.retain(|item| name(item).len() == typed.len());
    }
    found
}

/// A further line for an error message, if one of `names` is close to what was typed.
pub fn suggestion<'a>(typed: &str, names: impl Iterator<Item = &'a str>) -> String {
    let nearest = names.map(|name| (strsim::damerau_levenshtein(typed, name), name)).min();
    let close = nearest.filter(|(distance, _)| 3 * distance <= typed.len());
    close.map(|(_, name)| format!("\nDid you mean \"{name}\"?")).unwrap_or_default()
}

pub fn table(typed: &str) -> Result<&'static Table> {
    match matching(typed, vswitch().tables.iter().map(AsRef::as_ref), |table: &Table| &table.name)[..]
    {
        [] => bail!("unknown table \"{typed}\""),
        [table] => Ok(table),
        ref many => {
            let names: Vec<_> = many.iter().map(|table| table.name.as_str()).collect();
            bail!("\"{typed}\" matches multiple table names: {}", names.join(", "))
        }
    }
}

pub fn column(table: &'static Table, typed: &str) -> Result<&'static Column> {
    match matching(typed, table.own_columns().iter(), |column| &column.name)[..] {
        [] => {
            let hint =
                suggestion(typed, table.own_columns().iter().map(|column| column.name.as_str()));
            bail!("{} does not contain a column whose name matches \"{typed}\"{hint}", table.name)
        }
        [column] => Ok(column),
        ref many => {
            let names: Vec<_> = many.iter().map(|column| column.name.as_str()).collect();
            bail!(
                "{} contains more than one column whose name matches \"{typed}\": {}",
                table.name,
                names.join(", ")
            )
        }
    }
}

/// `_uuid` can be printed, but not abbreviated, set or compared.
pub fn is_uuid_column(typed: &str) -> bool {
    fold(typed).eq(fold("_uuid"))
}
