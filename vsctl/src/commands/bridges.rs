//! Commands about real and fake bridges.

use ovsdb::{Atom, Datum, Entry};

use super::ports::{new_interface, require_name};
use crate::command::{Command, Context, Spec};
use crate::store::{Id, Store};
use crate::syntax::number;
use crate::topology::{Bridge, missing};
use crate::{Result, Stop, bail};

pub const COMMANDS: &[Spec] = &[
    Spec::new(
        "[--may-exist] add-br BRIDGE [PARENT] [VLAN]",
        "create a bridge, or a fake one for a VLAN of PARENT",
        add,
    ),
    Spec::new(
        "[--if-exists] del-br BRIDGE",
        "delete a bridge with its ports and fake bridges",
        delete,
    ),
    Spec::new("[--real] [--fake] list-br", "print the names of the bridges", list),
    Spec::new("br-exists BRIDGE", "exit with status 2 if there is no such bridge", exists),
    Spec::new("br-to-vlan BRIDGE", "print a fake bridge's VLAN, or 0", print_vlan),
    Spec::new(
        "br-to-parent BRIDGE",
        "print a fake bridge's parent, or the bridge itself",
        print_parent,
    ),
    Spec::new(
        "br-set-external-id BRIDGE KEY [VALUE]",
        "set or remove an external ID",
        set_external_id,
    ),
    Spec::new("br-get-external-id BRIDGE [KEY]", "print one external ID, or all", get_external_id),
    Spec::new("add-aa-mapping BRIDGE I-SID VLAN", "add an Auto-Attach mapping", add_mapping),
    Spec::new("del-aa-mapping BRIDGE I-SID VLAN", "remove an Auto-Attach mapping", delete_mapping),
    Spec::new("get-aa-mapping BRIDGE", "print the Auto-Attach mappings", print_mappings),
];

fn add(context: &mut Context, command: &Command) -> Result<()> {
    let name = require_name("bridge", &command.args[0])?;
    let parent = match &command.args[1..] {
        [] => None,
        [parent, vlan] => match vlan.parse() {
            Ok(vlan @ 0..=4095) => Some((parent.as_str(), vlan)),
            _ => bail!("add-br: vlan must be between 0 and 4095"),
        },
        _ => bail!("'add-br' command takes exactly 1 or 3 arguments"),
    };
    context.store.prepare_names(&[name])?;
    if command.has("--may-exist")
        && let Some(bridge) = context.store.find_bridge(name)?
    {
        return check_same(&mut context.store, command, &bridge, parent);
    }
    context.store.claim_name("a bridge", name)?;
    let holder = match parent {
        Some((parent, vlan)) => parent_for(&mut context.store, parent, vlan)?,
        None => {
            let bridge = context.store.insert("Bridge", &[("name", name.into())])?;
            context.store.add(context.root, "bridges", bridge.uuid);
            bridge
        }
    };
    let (interface, store) = (new_interface(context, name)?, &mut context.store);
    store.set(interface, "type", "internal")?;
    let port =
        store.insert("Port", &[("name", name.into()), ("interfaces", interface.uuid.into())])?;
    store.set(port, "fake_bridge", parent.is_some())?;
    store.set(port, "tag", parent.map(|(_, vlan)| vlan))?;
    store.add(holder, "ports", port.uuid);
    Ok(())
}

fn check_same(
    store: &mut Store,
    command: &Command,
    bridge: &Bridge,
    wanted: Option<(&str, i64)>,
) -> Result<()> {
    let actual_parent = store.string(bridge.row, "name")?;
    let problem = match (bridge.fake, wanted) {
        (Some(fake), None) => format!("is a VLAN bridge for VLAN {}", fake.vlan),
        (None, Some(_)) => "is not a VLAN bridge".to_owned(),
        (_, Some((parent, _))) if parent != actual_parent => {
            format!("has the wrong parent {actual_parent}")
        }
        (Some(fake), Some((_, vlan))) if vlan != fake.vlan => {
            format!("is a VLAN bridge for the wrong VLAN {}", fake.vlan)
        }
        _ => return Ok(()),
    };
    bail!("\"{command}\" but {} {problem}", bridge.name)
}

/// The row of a bridge that can take a fake bridge for `vlan`.
fn parent_for(store: &mut Store, name: &str, vlan: i64) -> Result<Id> {
    let Some(parent) = store.find_bridge(name)? else {
        bail!("parent bridge {name} does not exist")
    };
    if parent.fake.is_some() {
        bail!("cannot create bridge with fake bridge as parent");
    }
    match store.fake_bridge(parent.row, vlan)? {
        Some(child) => {
            bail!("bridge {name} already has a child VLAN bridge {} on VLAN {vlan}", child.name)
        }
        None => Ok(parent.row),
    }
}

fn delete(Context { store, root, .. }: &mut Context, command: &Command) -> Result<()> {
    let name = command.last_arg();
    let Some(bridge) = command.require(store.find_bridge(name)?, || missing("bridge", name))?
    else {
        return Ok(());
    };
    if bridge.fake.is_some() {
        let ports = store.ports_of(&bridge)?;
        return store.delete_ports(bridge.row, &ports);
    }
    // The server collects the ports by itself; only later commands need to see them gone.
    if !command.is_last || store.is_new(bridge.row) {
        let ports = store.children(bridge.row, "ports", &["interfaces"])?;
        store.delete_ports(bridge.row, &ports)?;
    }
    for collectors in store.find("Flow_Sample_Collector_Set", "bridge", bridge.row.uuid)? {
        store.delete(collectors);
    }
    store.remove(*root, "bridges", bridge.row);
    store.delete(bridge.row);
    Ok(())
}

fn list(context: &mut Context, command: &Command) -> Result<()> {
    let (real, fake) = (command.has("--real"), command.has("--fake"));
    let mut names = Vec::new();
    if real || !fake {
        let bridges = context.store.children(context.root, "bridges", &["name"])?;
        names = context.store.names(&bridges)?;
    }
    if fake || !real {
        names.extend(context.store.fake_bridges()?.into_iter().map(|bridge| bridge.name));
    }
    context.print_sorted(names);
    Ok(())
}

fn exists(context: &mut Context, command: &Command) -> Result<()> {
    context.store.find_bridge(command.last_arg())?.map(drop).ok_or(Stop::Exit(2))
}

fn print_vlan(context: &mut Context, command: &Command) -> Result<()> {
    let bridge = context.store.bridge(command.last_arg())?;
    context.print(bridge.fake.map_or(0, |fake| fake.vlan));
    Ok(())
}

fn print_parent(context: &mut Context, command: &Command) -> Result<()> {
    let bridge = context.store.bridge(command.last_arg())?;
    let parent = context.store.string(bridge.row, "name")?;
    context.print(parent);
    Ok(())
}

/// The row that holds a bridge's external IDs, and the prefix that their keys have there.
fn external_ids(store: &mut Store, name: &str) -> Result<(Id, &'static str)> {
    let bridge = store.bridge(name)?;
    Ok(bridge.fake.map_or((bridge.row, ""), |fake| (fake.port, "fake-bridge-")))
}

fn set_external_id(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let (row, prefix) = external_ids(store, &command.args[0])?;
    let key = Atom::from(format!("{prefix}{}", command.args[1]));
    store.edit(row, "external_ids", |ids| match command.args.get(2) {
        Some(value) => ids.put(Entry { key, value: Some(value.as_str().into()) }),
        None => ids.remove(&key),
    })
}

fn get_external_id(context: &mut Context, command: &Command) -> Result<()> {
    let (row, prefix) = external_ids(&mut context.store, &command.args[0])?;
    let ids = context.store.get(row, "external_ids")?;
    let pairs = ids.iter().filter_map(|id| {
        Some((id.key.as_str()?.strip_prefix(prefix)?, id.value.as_ref()?.as_str()?))
    });
    for (key, value) in pairs {
        match command.args.get(1) {
            None => context.print(format_args!("{key}={value}")),
            Some(wanted) if wanted == key => context.print(value),
            Some(_) => {}
        }
    }
    Ok(())
}

/// A bridge's row, and its AutoAttach row if it has one.
fn auto_attach(store: &mut Store, command: &Command) -> Result<(Id, Option<Id>)> {
    let bridge = store.bridge(&command.args[0])?.row;
    Ok((bridge, store.children(bridge, "auto_attach", &["mappings"])?.pop()))
}

fn mapping(command: &Command) -> Result<Datum> {
    Ok(Datum::map([(number::<i64>(&command.args[1])?, number::<i64>(&command.args[2])?)]))
}

fn add_mapping(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let (mapping, (bridge, row)) = (mapping(command)?, auto_attach(store, command)?);
    let row = row.map_or_else(|| store.insert("AutoAttach", &[]), Ok)?;
    store.set(bridge, "auto_attach", row.uuid)?;
    store.edit(row, "mappings", |mappings| mappings.union(&mapping))
}

fn delete_mapping(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let (mapping, (_, row)) = (mapping(command)?, auto_attach(store, command)?);
    row.map_or(Ok(()), |row| store.edit(row, "mappings", |mappings| mappings.subtract(&mapping)))
}

fn print_mappings(context: &mut Context, command: &Command) -> Result<()> {
    if let (_, Some(row)) = auto_attach(&mut context.store, command)? {
        for Entry { key, value } in context.store.get(row, "mappings")?.iter() {
            value.iter().for_each(|vlan| context.print(format_args!("{key} {vlan}")));
        }
    }
    Ok(())
}
