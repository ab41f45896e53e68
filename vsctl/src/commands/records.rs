//! Commands that change any table.

use ovsdb::schema::{Column, Table, Type, UNLIMITED};
use ovsdb::{Datum, Entry, Uuid, parse_uuid};

use crate::command::{Command, Context, Output, Spec};
use crate::store::{Id, Store};
use crate::syntax::{Field, parse_atom, parse_datum};
use crate::{Result, bail, lookup, names};

pub const COMMANDS: &[Spec] = &[
    Spec::new(
        "[--if-exists] set TABLE RECORD COLUMN[:KEY]=VALUE...",
        "set columns, or keys of map columns",
        set,
    )
    .checked(|command| check_fields(names::table(&command.args[0])?, &command.args[2..])),
    Spec::new("[--if-exists] add TABLE RECORD COLUMN [KEY=]VALUE...", "add to a set or map", add)
        .checked(|command| check_columns(command, &command.args[2..3])),
    Spec::new(
        "[--if-exists] remove TABLE RECORD COLUMN KEY[=VALUE]...",
        "remove from a set or map",
        remove,
    )
    .checked(|command| check_columns(command, &command.args[2..3])),
    Spec::new("[--if-exists] clear TABLE RECORD COLUMN...", "empty columns", clear)
        .checked(|command| check_columns(command, &command.args[2..])),
    Spec::new(
        "[--id=@NAME|UUID] create TABLE COLUMN[:KEY]=VALUE...",
        "create a record and print its UUID",
        create,
    )
    .checked(|command| check_columns(command, &[])),
    Spec::new(
        "[--if-exists] [--all] destroy TABLE [RECORD]...",
        "delete records that need no reference to stay, such as QoS",
        destroy,
    )
    .checked(|command| check_columns(command, &[])),
];

pub fn check_fields(table: &'static Table, fields: &[String]) -> Result<()> {
    fields.iter().try_for_each(|field| Field::parse(table, field).map(drop))
}

fn check_columns(command: &Command, columns: &[String]) -> Result<()> {
    let table = names::table(&command.args[0])?;
    columns.iter().try_for_each(|name| names::column(table, name).map(drop))
}

/// A record of the command's table; `None` only under `--if-exists`.
pub fn record(store: &mut Store, command: &Command, name: &str) -> Result<Option<Id>> {
    let table = names::table(&command.args[0])?;
    command.require(lookup::record(store, table, name)?, || {
        format!("no row \"{name}\" in table {}", table.name)
    })
}

/// The record of a command that begins `TABLE RECORD`.
pub fn subject(store: &mut Store, command: &Command) -> Result<Option<Id>> {
    record(store, command, &command.args[1])
}

fn writable(store: &Store, row: Id, column: &'static Column) -> Result<&'static Column> {
    if column.mutable || store.is_new(row) {
        Ok(column)
    } else {
        bail!("cannot modify read-only column {} in table {}", column.name, row.table().name)
    }
}

/// The record and column of a command that begins `TABLE RECORD COLUMN`.
fn subject_column(store: &mut Store, command: &Command) -> Result<Option<(Id, &'static Column)>> {
    let Some(row) = subject(store, command)? else { return Ok(None) };
    Ok(Some((row, writable(store, row, names::column(row.table(), &command.args[2])?)?)))
}

/// Applies an argument of the form `COLUMN[:KEY]=VALUE`.
fn assign_one(Context { store, symbols, .. }: &mut Context, row: Id, setting: &str) -> Result<()> {
    let field = Field::parse(row.table(), setting)?;
    let (_, text) = field.operation(&["="])?;
    let column = writable(store, row, field.column)?;
    let Some((key, value_type)) = field.parse_key("set", symbols)? else {
        return store.set(row, &column.name, parse_datum(text, &column.ty, symbols)?);
    };
    let entry = Entry { key, value: Some(parse_atom(text, value_type, symbols)?) };
    store.edit(row, &column.name, |map| map.put(entry))
}

pub fn assign(context: &mut Context, row: Id, settings: &[String]) -> Result<()> {
    settings.iter().try_for_each(|setting| assign_one(context, row, setting))
}

fn set(context: &mut Context, command: &Command) -> Result<()> {
    let Some(row) = subject(&mut context.store, command)? else { return Ok(()) };
    assign(context, row, &command.args[2..])
}

/// Writes the result of `add` or `remove`, if the column can hold that many entries.
fn resize(
    store: &mut Store,
    command: &Command,
    row: Id,
    column: &Column,
    value: Datum,
) -> Result<()> {
    let (size, ty) = (value.len(), &column.ty);
    let (bound, limit) = match size {
        _ if size < ty.min => ("minimum", ty.min),
        _ if size > ty.max => ("maximum", ty.max),
        _ => return store.set(row, &column.name, value),
    };
    bail!(
        "\"{}\" operation would put {size} {} in column {} of table {} but the {bound} number is {limit}",
        command.spec.name(),
        if ty.is_map() { "pairs" } else { "values" },
        column.name,
        row.table().name
    )
}

fn add(Context { store, symbols, .. }: &mut Context, command: &Command) -> Result<()> {
    let Some((row, column)) = subject_column(store, command)? else { return Ok(()) };
    let mut added = Datum::default();
    for text in &command.args[3..] {
        added.union(&parse_datum(text, &column.ty.sized(1..=UNLIMITED), symbols)?);
    }
    // If no later command could trip over too large a value, the server can check it unfetched.
    if command.is_last || column.ty.max == UNLIMITED {
        store.add(row, &column.name, added);
        return Ok(());
    }
    let mut value = store.get(row, &column.name)?;
    value.union(&added);
    resize(store, command, row, column, value)
}

fn remove(Context { store, symbols, .. }: &mut Context, command: &Command) -> Result<()> {
    let Some((row, column)) = subject_column(store, command)? else { return Ok(()) };
    let mut value = store.get(row, &column.name)?;
    for text in &command.args[3..] {
        let keys = Type::set(column.ty.key.clone(), 1..=UNLIMITED);
        let pairs = parse_datum(text, &column.ty.sized(1..=UNLIMITED), symbols);
        value.subtract(&pairs.or_else(|_| parse_datum(text, &keys, symbols))?);
    }
    resize(store, command, row, column, value)
}

fn clear(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let Some(row) = subject(store, command)? else { return Ok(()) };
    for name in &command.args[2..] {
        let column = writable(store, row, names::column(row.table(), name)?)?;
        if column.ty.min > 0 {
            bail!(
                "\"clear\" operation cannot be applied to column {} of table {}, which is not allowed to be empty",
                column.name,
                row.table().name
            );
        }
        store.clear(row, &column.name)?;
    }
    Ok(())
}

fn create(context: &mut Context, command: &Command) -> Result<()> {
    let (table, id) = (names::table(&command.args[0])?, command.value("--id"));
    let chosen = id.and_then(parse_uuid);
    let uuid = match (chosen, id) {
        (Some(uuid), _) if context.store.exists(Id::new(table, uuid))? => {
            bail!("a row with UUID {uuid} already exists in table {}", table.name)
        }
        (Some(uuid), _) => uuid,
        (None, Some(name)) => {
            let symbol = context.symbols.define(name)?;
            symbol.held_strongly |= table.is_root;
            symbol.uuid
        }
        (None, None) => Uuid::new_v4(),
    };
    if id.is_none() && !table.is_root {
        tracing::warn!(target: "db_ctl_base", "applying \"create\" command to table {} without --id option will have no effect", table.name);
    }
    let row = Id::new(table, uuid);
    context.store.insert_as(row, chosen.is_some());
    context.output = Output::Created(uuid);
    assign(context, row, &command.args[1..])
}

fn destroy(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    match (command.has("--all"), &command.args[1..]) {
        (true, [_, ..]) => bail!("--all and records argument should not be specified together"),
        (true, []) if command.has("--if-exists") => {
            bail!("--all and --if-exists should not be specified together")
        }
        (true, []) => store
            .all(names::table(&command.args[0])?, &[])?
            .into_iter()
            .for_each(|row| store.destroy(row)),
        (false, []) => {
            tracing::warn!(target: "db_ctl_base", "either --all or records argument should be specified")
        }
        (false, records) => {
            for name in records {
                record(store, command, name)?.into_iter().for_each(|row| store.destroy(row));
            }
        }
    }
    Ok(())
}
