//! Finds the record that a user names.

use ovsdb::schema::{AtomType, Table};
use ovsdb::{Atom, parse_uuid};

use crate::names::{ALIASES, Alias};
use crate::store::{Id, Store};
use crate::{Result, bail};

const MIN_UUID_DIGITS: usize = 4;

pub fn record(store: &mut Store, table: &'static Table, typed: &str) -> Result<Option<Id>> {
    if let Some(id) = parse_uuid(typed).map(|uuid| Id::new(table, uuid))
        && store.exists(id)?
    {
        return Ok(Some(id));
    }
    let found = match ALIASES.iter().find(|(name, _)| *name == table.name).map(|(_, alias)| alias) {
        Some(Alias::Only) if typed == "." => store.all(table, &[])?,
        Some(Alias::Column(column)) => Vec::from_iter(by_column(store, table, column, typed)?),
        Some(Alias::Via(parent, column)) => {
            match by_column(store, crate::store::table(parent), "name", typed)? {
                Some(parent) => store.children(parent, column, &[])?,
                None => Vec::new(),
            }
        }
        _ => Vec::new(),
    };
    if let [id] = found[..]
        && store.is_listed(id)
    {
        Ok(Some(id))
    } else {
        by_uuid_prefix(store, table, typed)
    }
}

fn by_column(
    store: &mut Store,
    table: &'static Table,
    column: &str,
    typed: &str,
) -> Result<Option<Id>> {
    let is_integer =
        table.column(column).is_some_and(|column| column.ty.key.atom == AtomType::Integer);
    let atom =
        if is_integer { typed.parse::<u32>().ok().map(Atom::from) } else { Some(typed.into()) };
    let Some(atom) = atom else { return Ok(None) };
    let mut found = store.find(&table.name, column, atom)?;
    found.retain(|&id| store.is_listed(id));
    match found[..] {
        [_, _, ..] => bail!("multiple rows in {} match \"{typed}\"", table.name),
        ref found => Ok(found.first().copied()),
    }
}

fn by_uuid_prefix(store: &mut Store, table: &'static Table, typed: &str) -> Result<Option<Id>> {
    let prefix = typed.replace('-', "").to_ascii_lowercase();
    if prefix.len() < MIN_UUID_DIGITS || !prefix.chars().all(|c| c.is_ascii_hexdigit()) {
        return Ok(None);
    }
    let mut found = store.all(table, &[])?;
    found.retain(|id| id.uuid.simple().to_string().starts_with(&prefix));
    if let [first, second, ..] = found[..] {
        bail!(
            "{} contains 2 or more rows whose UUIDs begin with {typed}: at least {} and {}",
            table.name,
            first.uuid,
            second.uuid
        );
    }
    Ok(found.pop())
}
