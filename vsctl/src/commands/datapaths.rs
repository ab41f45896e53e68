//! Commands about datapaths and their conntrack zones.

use ovsdb::{Atom, Datum, Entry};

use crate::command::{Command, Context, Spec};
use crate::store::{Id, Store, table};
use crate::syntax::{format_bare, parse_atom, parse_datum};
use crate::{Result, bail};

pub const COMMANDS: &[Spec] = &[
    Spec::new(
        "[--may-exist] add-zone-tp DATAPATH zone=ID STATE=SECONDS...",
        "give a conntrack zone its own timeouts",
        add_zone,
    ),
    Spec::new(
        "[--if-exists] del-zone-tp DATAPATH zone=ID",
        "remove a zone's timeouts",
        delete_zone,
    ),
    Spec::new("list-zone-tp DATAPATH", "print the timeouts of every zone", list_zones),
    Spec::new(
        "set-zone-limit DATAPATH ZONE|default LIMIT",
        "limit a zone's connections; 0 allows any number",
        set_limit,
    ),
    Spec::new(
        "[--if-exists] del-zone-limit DATAPATH ZONE|default",
        "remove a zone's limit",
        delete_limit,
    ),
    Spec::new("list-zone-limits DATAPATH", "print the limits of all zones", list_limits),
    Spec::new("list-dp-cap DATAPATH", "print a datapath's capabilities", list_capabilities),
];

/// The row that a map column has under `key`.
fn child(store: &mut Store, parent: Id, column: &str, key: &Atom) -> Result<Option<Id>> {
    let uuid =
        store.get(parent, column)?.get(key).and_then(|entry| entry.value.as_ref()?.as_uuid());
    Ok(store.children(parent, column, &[])?.into_iter().find(|child| Some(child.uuid) == uuid))
}

fn find_datapath(context: &mut Context, command: &Command) -> Result<Option<Id>> {
    child(&mut context.store, context.root, "datapaths", &command.args[0].as_str().into())
}

fn require_datapath(context: &mut Context, command: &Command) -> Result<Id> {
    let datapath = find_datapath(context, command)?;
    datapath.ok_or_else(|| format!("datapath {} does not exist", command.args[0]).into())
}

/// The datapath, the zone's number, and the zone's row if it has one.
fn find_zone(context: &mut Context, command: &Command) -> Result<(Id, Atom, Option<Id>)> {
    let datapath = require_datapath(context, command)?;
    let Some(id) = command.args[1].strip_prefix("zone=") else {
        bail!("{}: expected zone=ID", command.args[1])
    };
    let id = parse_atom(id, &datapath.column("ct_zones").ty.key, &mut context.symbols)?;
    let zone = child(&mut context.store, datapath, "ct_zones", &id)?;
    Ok((datapath, id, zone))
}

/// A zone's row has these two settings, and exists while it has either.
const ZONE_SETTINGS: [&str; 2] = ["timeout_policy", "limit"];

/// The row, if it has a value in `column`.
fn having(store: &mut Store, row: Option<Id>, column: &str) -> Result<Option<Id>> {
    let Some(row) = row else { return Ok(None) };
    Ok((!store.get(row, column)?.is_empty()).then_some(row))
}

fn set_in_zone(
    store: &mut Store,
    (datapath, id, zone): (Id, Atom, Option<Id>),
    column: &str,
    value: Datum,
) -> Result<()> {
    if let Some(zone) = zone {
        return store.set(zone, column, value);
    }
    let zone = store.insert("CT_Zone", &[(column, value)])?;
    store.add(datapath, "ct_zones", Datum::map([(id, zone.uuid)]));
    Ok(())
}

fn clear_in_zone(store: &mut Store, datapath: Id, id: &Atom, zone: Id, column: &str) -> Result<()> {
    for other in ZONE_SETTINGS.into_iter().filter(|other| *other != column) {
        if !store.get(zone, other)?.is_empty() {
            return store.clear(zone, column);
        }
    }
    store.edit(datapath, "ct_zones", |zones| zones.remove(id))
}

fn add_zone(context: &mut Context, command: &Command) -> Result<()> {
    let (datapath, id, zone) = find_zone(context, command)?;
    if having(&mut context.store, zone, "timeout_policy")?.is_some() {
        return if command.has("--may-exist") {
            Ok(())
        } else {
            bail!("zone id {id} already exists")
        };
    }
    let Context { store, symbols, .. } = context;
    let policy = store.insert("CT_Timeout_Policy", &[])?;
    store.set(
        policy,
        "timeouts",
        parse_datum(&command.args[2..].join(","), &policy.column("timeouts").ty, symbols)?,
    )?;
    set_in_zone(store, (datapath, id, zone), "timeout_policy", policy.uuid.into())
}

fn delete_zone(context: &mut Context, command: &Command) -> Result<()> {
    let (datapath, id, zone) = find_zone(context, command)?;
    let lack = if zone.is_some() { "have a policy" } else { "exist" };
    let zone = having(&mut context.store, zone, "timeout_policy")?;
    match command.require(zone, || format!("zone id {id} does not {lack}"))? {
        Some(zone) => clear_in_zone(&mut context.store, datapath, &id, zone, "timeout_policy"),
        None => Ok(()),
    }
}

const DEFAULT_LIMIT: &str = "ct_zone_default_limit";

/// `names` are those of the number when it is malformed, and when it is out of range.
fn parse_up_to(text: &str, most: u32, names: [&str; 2]) -> Result<Atom> {
    match text.parse::<i64>() {
        Ok(number) if (0..=most.into()).contains(&number) => Ok(number.into()),
        Ok(number) => bail!("{} ({number}) out of range", names[1]),
        Err(_) => bail!("invalid {}, {text}", names[0]),
    }
}

/// `None` for the default.
fn limited_zone(command: &Command) -> Result<Option<Atom>> {
    let text = Some(command.args[1].as_str()).filter(|text| *text != "default");
    text.map(|text| parse_up_to(text, u16::MAX.into(), ["zone id", "zone_id"])).transpose()
}

fn set_limit(context: &mut Context, command: &Command) -> Result<()> {
    let (datapath, id) = (require_datapath(context, command)?, limited_zone(command)?);
    let (limit, store) =
        (parse_up_to(&command.args[2], u32::MAX, ["limit"; 2])?, &mut context.store);
    // Reading the column shows whether the server has it.
    store.load(&[datapath], &[DEFAULT_LIMIT])?;
    if !store.server_has(datapath.table(), DEFAULT_LIMIT) {
        bail!("the database's schema is too old for zone limits; use `appctl dpctl/ct-set-limits`");
    }
    let Some(id) = id else { return store.set(datapath, DEFAULT_LIMIT, limit) };
    let zone = child(store, datapath, "ct_zones", &id)?;
    set_in_zone(store, (datapath, id, zone), "limit", limit.into())
}

fn delete_limit(context: &mut Context, command: &Command) -> Result<()> {
    let (datapath, id) = (require_datapath(context, command)?, limited_zone(command)?);
    let store = &mut context.store;
    let Some(id) = id else {
        let problem = || format!("datapath {} does not have a limit", command.args[0]);
        command.require(having(store, Some(datapath), DEFAULT_LIMIT)?, problem)?;
        return store.clear(datapath, DEFAULT_LIMIT);
    };
    let zone = child(store, datapath, "ct_zones", &id)?;
    let problem = || format!("zone_id {id} does not have a limit");
    match command.require(having(store, zone, "limit")?, problem)? {
        Some(zone) => clear_in_zone(store, datapath, &id, zone, "limit"),
        None => Ok(()),
    }
}

fn list_limits(context: &mut Context, command: &Command) -> Result<()> {
    let Some(datapath) = find_datapath(context, command)? else {
        bail!("datapath: {} record not found", command.args[0])
    };
    if let Some(limit) = context.store.get(datapath, DEFAULT_LIMIT)?.first() {
        context.print(format_args!("Default, Limit: {limit}"));
    }
    context.store.children(datapath, "ct_zones", &["limit"])?;
    for Entry { key, value } in context.store.get(datapath, "ct_zones")?.iter() {
        let Some(uuid) = value.as_ref().and_then(Atom::as_uuid) else { continue };
        if let Some(limit) = context.store.get(Id::new(table("CT_Zone"), uuid), "limit")?.first() {
            context.print(format_args!("Zone: {key}, Limit: {limit}"));
        }
    }
    Ok(())
}

fn list_zones(context: &mut Context, command: &Command) -> Result<()> {
    let Some(datapath) = find_datapath(context, command)? else {
        bail!("datapath: {} record not found", command.args[0])
    };
    let store = &mut context.store;
    store.scan(&[
        (table("CT_Zone"), &["timeout_policy"]),
        (table("CT_Timeout_Policy"), &["timeouts"]),
    ])?;
    for Entry { key, value } in store.get(datapath, "ct_zones")?.iter() {
        let zone = Vec::from_iter(
            value.as_ref().and_then(Atom::as_uuid).map(|uuid| Id::new(table("CT_Zone"), uuid)),
        );
        let timeouts = match context.store.all_children(&zone, "timeout_policy", &[])?.pop() {
            Some(policy) => format_bare(&context.store.get(policy, "timeouts")?),
            None => "system default".to_owned(),
        };
        context.print(format!("Zone:{key}, Timeout Policies: {timeouts}").trim_end());
    }
    Ok(())
}

fn list_capabilities(context: &mut Context, command: &Command) -> Result<()> {
    let Some(datapath) = find_datapath(context, command)? else {
        bail!("datapath \"{}\" record not found", command.args[0])
    };
    let capabilities = context.store.string(datapath, "capabilities")?;
    context.print(capabilities);
    Ok(())
}
