//! The `show` command.

use std::fmt::Write;

use ovsdb::schema::ROOT;

use crate::command::{Command, Context, Output};
use crate::store::{Id, Store, table};
use crate::syntax::format_datum;
use crate::{Result, bail, names};

/// What is printed of each table. Outside the root, the first column is the row's title.
const OVERVIEW: [(&str, &[&str]); 6] = [
    (ROOT, &["manager_options", "bridges", "ovs_version"]),
    ("Manager", &["target", "is_connected"]),
    ("Bridge", &["name", "controller", "fail_mode", "datapath_type", "ports"]),
    ("Controller", &["target", "is_connected"]),
    ("Port", &["name", "tag", "trunks", "interfaces"]),
    ("Interface", &["name", "type", "options", "error", "bfd_status"]),
];

/// Tables, each with texts. A row of one is shown only if one of them is in all that it shows.
struct Filter<'a>(Vec<(&'static str, &'a str)>);

impl<'a> Filter<'a> {
    /// Reads `TABLE(TEXT|...),...`. Texts without a table are for the whole output.
    fn parse(list: &'a str) -> Result<Self> {
        let mut rules = Vec::new();
        for rule in list.split(',').filter(|rule| !rule.is_empty()) {
            rules.push(
                match rule.split_once('(').map(|(name, rest)| (name, rest.strip_suffix(')'))) {
                    Some((name, Some(texts))) => (names::table(name.trim())?.name.as_str(), texts),
                    Some((_, None)) => bail!("Malformed filter: missing closing ')'"),
                    None => (ROOT, rule),
                },
            );
        }
        Ok(Self(rules))
    }

    fn admits(&self, table: &str, shown: &str) -> bool {
        let mut rules = self.0.iter().filter(|(name, _)| *name == table).peekable();
        let is_shown = |text: &str| !text.is_empty() && shown.contains(text);
        rules.peek().is_none() || rules.any(|(_, texts)| texts.split('|').any(is_shown))
    }
}

pub fn print(context: &mut Context, command: &Command) -> Result<()> {
    let filter = Filter::parse(command.value("--filter").unwrap_or_default())?;
    context.store.scan(&OVERVIEW.map(|(name, columns)| (table(name), columns)))?;
    let mut text = format!("{}\n", context.root.uuid);
    write_columns(&mut text, &mut context.store, context.root, OVERVIEW[0].1, "    ", &filter)?;
    if filter.admits(ROOT, &text) {
        context.output = Output::Text(text);
    }
    Ok(())
}

fn write_columns(
    text: &mut String,
    store: &mut Store,
    row: Id,
    names: &[&str],
    indent: &str,
    filter: &Filter,
) -> Result<()> {
    for name in names {
        let (column, value) = (row.column(name), store.get(row, name)?);
        let child_table = column
            .ty
            .references()
            .find_map(|to| OVERVIEW.iter().find(|(name, _)| *name == to.table));
        if let Some((kind, [title, rest @ ..])) = child_table {
            for child in store.listed_children(row, name)? {
                let start = text.len();
                let title = format_datum(&store.get(child, title)?, &child.column(title).ty);
                _ = writeln!(text, "{indent}{kind} {title}");
                write_columns(text, store, child, rest, &format!("{indent}    "), filter)?;
                if !filter.admits(kind, &text[start..]) {
                    text.truncate(start);
                }
            }
        } else if value != column.default {
            _ = writeln!(text, "{indent}{name}: {}", format_datum(&value, &column.ty));
        }
    }
    Ok(())
}
