//! Commands that read any table.

use ovsdb::Datum;
use ovsdb::schema::{Column, Table, Type, UNLIMITED};

use super::records::{check_fields, record, subject};
use crate::command::{Command, Context, Output, Spec};
use crate::listing::Listing;
use crate::store::Id;
use crate::syntax::{Field, format_datum, parse_datum};
use crate::{Result, Stop, bail, lookup, names};

pub const COMMANDS: &[Spec] = &[
    Spec::new(
        "[--if-exists] [--columns=COLUMNS] list TABLE [RECORD]...",
        "print some records, or all",
        list,
    )
    .checked(|command| shown_columns(command).map(drop)),
    Spec::new(
        "[--columns=COLUMNS] find TABLE [COLUMN[:KEY]=VALUE]...",
        "print the records that match; also != < > <= >= {=} {!=} {<} {>} {<=} {>=} {in} {not-in}",
        find,
    )
    .checked(|command| check_fields(shown_columns(command)?.0, &command.args[1..])),
    Spec::new(
        "[--if-exists] [--id=@NAME] get TABLE RECORD [COLUMN[:KEY]]...",
        "print values, or name a record for later commands",
        get,
    )
    .checked(check_get),
    Spec::new(
        "wait-until TABLE RECORD [COLUMN[:KEY]=VALUE]...",
        "wait for a record to exist and match, as in find",
        wait_until,
    )
    .checked(|command| check_fields(names::table(&command.args[0])?, &command.args[2..])),
];

type Comparison = fn(&Datum, &Datum) -> bool;

fn is_subset(a: &Datum, b: &Datum) -> bool {
    a.iter().all(|entry| b.contains(entry))
}

const OPERATORS: [(&str, Comparison); 14] = [
    ("=", Datum::eq),
    ("!=", Datum::ne),
    ("<", Datum::lt),
    (">", Datum::gt),
    ("<=", Datum::le),
    (">=", Datum::ge),
    ("{=}", Datum::eq),
    ("{!=}", Datum::ne),
    ("{<}", |a, b| a.len() < b.len() && is_subset(a, b)),
    ("{>}", |a, b| a.len() > b.len() && is_subset(b, a)),
    ("{<=}", is_subset),
    ("{>=}", |a, b| is_subset(b, a)),
    ("{in}", is_subset),
    ("{not-in}", |a, b| !a.iter().any(|entry| b.contains(entry))),
];

/// Drops the rows that fail any of the conditions.
fn filter(context: &mut Context, rows: &mut Vec<Id>, conditions: &[String]) -> Result<()> {
    for condition in conditions {
        let Some(table) = rows.first().map(|row| row.table()) else { break };
        let field = Field::parse(table, condition)?;
        let (operator, value) = field.operation(&OPERATORS.map(|(name, _)| name))?;
        let compare = |a: &Datum, b: &Datum| {
            OPERATORS.iter().any(|(name, compare)| *name == operator && compare(a, b))
        };
        let (key, ty) = (field.parse_key("check", &mut context.symbols)?, &field.column.ty);
        let ty = key.as_ref().map_or(ty.sized(ty.min..=UNLIMITED), |(_, base)| {
            Type::set((*base).clone(), 0..=UNLIMITED)
        });
        let wanted = parse_datum(value, &ty, &mut context.symbols)?;
        for row in std::mem::take(rows) {
            let mut actual = context.store.get(row, &field.column.name)?;
            if let Some((key, _)) = &key {
                actual = actual.get(key).and_then(|entry| entry.value.clone()).into();
            }
            // A missing key is the empty set to the set operators, and no match for the others.
            let is_comparable = key.is_none() || !actual.is_empty() || operator.starts_with('{');
            rows.extend((is_comparable && compare(&actual, &wanted)).then_some(row));
        }
    }
    Ok(())
}

fn shown_columns(command: &Command) -> Result<(&'static Table, Vec<&'static Column>)> {
    let table = names::table(&command.args[0])?;
    let uuid = &table.columns[Table::UUID];
    let Some(list) = command.value("--columns") else {
        return Ok((table, [uuid].into_iter().chain(table.own_columns()).collect()));
    };
    let find =
        |name| if names::is_uuid_column(name) { Ok(uuid) } else { names::column(table, name) };
    let columns: Vec<_> =
        list.split([',', ' ']).filter(|name| !name.is_empty()).map(find).collect::<Result<_>>()?;
    if columns.is_empty() {
        bail!("must specify at least one column name")
    } else {
        Ok((table, columns))
    }
}

fn stored_names(columns: &[&'static Column]) -> Vec<&'static str> {
    columns
        .iter()
        .filter(|column| column.index != Table::UUID)
        .map(|column| column.name.as_str())
        .collect()
}

fn print_listing(context: &mut Context, command: &Command, rows: &[Id]) -> Result<()> {
    let (table, mut columns) = shown_columns(command)?;
    context.store.load(rows, &stored_names(&columns))?;
    // An older server's table is listed as it is there.
    if !command.has("--columns") && context.store.server_has(table, "_uuid") {
        columns.retain(|column| context.store.server_has(table, &column.name));
    }
    let cells =
        |&row: &Id| columns.iter().map(|column| context.store.get(row, &column.name)).collect();
    let rows = rows.iter().map(cells).collect::<Result<_>>()?;
    context.output = Output::Listing(Listing { columns, rows });
    Ok(())
}

fn list(context: &mut Context, command: &Command) -> Result<()> {
    let (table, columns) = shown_columns(command)?;
    let rows = match &command.args[1..] {
        [] => context.store.all(table, &stored_names(&columns))?,
        named => named
            .iter()
            .filter_map(|name| record(&mut context.store, command, name).transpose())
            .collect::<Result<_>>()?,
    };
    print_listing(context, command, &rows)
}

fn find(context: &mut Context, command: &Command) -> Result<()> {
    let ((table, columns), conditions) = (shown_columns(command)?, &command.args[1..]);
    let tested: Vec<_> = conditions
        .iter()
        .map(|condition| Ok(Field::parse(table, condition)?.column))
        .collect::<Result<_>>()?;
    let mut rows = context
        .store
        .all(table, &stored_names(if tested.is_empty() { &columns } else { &tested }))?;
    filter(context, &mut rows, conditions)?;
    print_listing(context, command, &rows)
}

fn check_get(command: &Command) -> Result<()> {
    if command.has("--id") && command.has("--if-exists") {
        bail!("--if-exists and --id may not be specified together");
    }
    let table = names::table(&command.args[0])?;
    command.args[2..]
        .iter()
        .filter(|name| !names::is_uuid_column(name))
        .try_for_each(|field| Field::parse(table, field).map(drop))
}

fn get(context: &mut Context, command: &Command) -> Result<()> {
    let Some(row) = subject(&mut context.store, command)? else { return Ok(()) };
    if let Some(name) = command.value("--id") {
        let was_used = context.symbols.contains(name);
        let symbol = context.symbols.define(name)?;
        if was_used {
            bail!("row id \"{name}\" specified on \"get\" command was used before it was defined");
        }
        (symbol.uuid, symbol.held_strongly) = (row.uuid, true);
    }
    for field in &command.args[2..] {
        let text = if names::is_uuid_column(field) {
            row.uuid.to_string()
        } else {
            get_field(context, command, row, field)?
        };
        context.print(text);
    }
    Ok(())
}

fn get_field(context: &mut Context, command: &Command, row: Id, field: &str) -> Result<String> {
    let field = Field::parse(row.table(), field)?.alone()?;
    let value = context.store.get(row, &field.column.name)?;
    let Some((key, _)) = field.parse_key("get", &mut context.symbols)? else {
        return Ok(format_datum(&value, &field.column.ty));
    };
    let found = command.require(value.get(&key).and_then(|entry| entry.value.as_ref()), || {
        let (key, table, record) =
            (field.key.unwrap_or_default(), &row.table().name, &command.args[1]);
        format!("no key \"{key}\" in {table} record \"{record}\" column {}", field.column.name)
    })?;
    Ok(found.map(ToString::to_string).unwrap_or_default())
}

fn wait_until(context: &mut Context, command: &Command) -> Result<()> {
    let mut rows = Vec::from_iter(lookup::record(
        &mut context.store,
        names::table(&command.args[0])?,
        &command.args[1],
    )?);
    filter(context, &mut rows, &command.args[2..])?;
    if rows.is_empty() { Err(Stop::Wait) } else { Ok(()) }
}
