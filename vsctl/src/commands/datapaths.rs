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

/// The datapath, the zone's number, and the zone's row if it has one.
fn find_zone(context: &mut Context, command: &Command) -> Result<(Id, Atom, Option<Id>)> {
    let Some(datapath) = find_datapath(context, command)? else {
        bail!("datapath {} does not exist", command.args[0])
    };
    let Some(id) = command.args[1].strip_prefix("zone=") else {
        bail!("{}: expected zone=ID", command.args[1])
    };
    let id = parse_atom(id, &datapath.column("ct_zones").ty.key, &mut context.symbols)?;
    let zone = child(&mut context.store, datapath, "ct_zones", &id)?;
    Ok((datapath, id, zone))
}

fn add_zone(context: &mut Context, command: &Command) -> Result<()> {
    let (datapath, id, zone) = find_zone(context, command)?;
    if zone.is_some() {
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
    let zone = store.insert("CT_Zone", &[("timeout_policy", policy.uuid.into())])?;
    store.add(datapath, "ct_zones", Datum::map([(id, zone.uuid)]));
    Ok(())
}

fn delete_zone(context: &mut Context, command: &Command) -> Result<()> {
    let (datapath, id, zone) = find_zone(context, command)?;
    command.require(zone, || format!("zone id {id} does not exist"))?;
    context.store.edit(datapath, "ct_zones", |zones| zones.remove(&id))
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
