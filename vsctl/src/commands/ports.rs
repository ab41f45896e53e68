//! Commands about ports, bonds and interfaces.

use ovsdb::Datum;

use super::records::{assign, check_fields};
use crate::command::{Command, Context, Spec};
use crate::store::{Id, Store, table};
use crate::topology::{Port, missing};
use crate::{Result, bail};

pub const COMMANDS: &[Spec] = &[
    Spec::new("list-ports BRIDGE", "print the names of a bridge's ports", list_ports),
    Spec::new(
        "[--may-exist] add-port BRIDGE PORT [COLUMN[:KEY]=VALUE]...",
        "add the device PORT to a bridge",
        add_port,
    )
    .checked(|command| check_fields(table("Port"), &command.args[2..])),
    Spec::new(
        "[--if-exists] [--with-iface] del-port [BRIDGE] PORT",
        "delete a port, by its own name or an interface's",
        delete_port,
    ),
    Spec::new("port-to-br PORT", "print the bridge that a port is in", port_to_bridge),
    Spec::new(
        "[--may-exist] [--fake-iface] add-bond BRIDGE PORT IFACE... [COLUMN[:KEY]=VALUE]...",
        "add a port made of several devices",
        add_bond,
    )
    .checked(|command| check_fields(table("Port"), bond_arguments(command).1)),
    Spec::new("[--may-exist] add-bond-iface BOND IFACE", "add a device to a port", add_member),
    Spec::new(
        "[--if-exists] del-bond-iface [BOND] IFACE",
        "take a device out of its port",
        delete_member,
    ),
    Spec::new("list-ifaces BRIDGE", "print the names of a bridge's interfaces", list_interfaces),
    Spec::new("iface-to-br IFACE", "print the bridge that an interface is in", interface_to_bridge),
];

pub fn require_name<'a>(kind: &str, name: &'a str) -> Result<&'a str> {
    if name.is_empty() { bail!("{kind} name must not be empty string") } else { Ok(name) }
}

pub fn new_interface(context: &mut Context, name: &str) -> Result<Id> {
    let interface = context.store.insert("Interface", &[("name", name.into())])?;
    context.new_interfaces.push(interface);
    Ok(interface)
}

/// Prints the names of the rows that `pick` makes of a bridge's ports, but for the bridge's own.
fn list(
    context: &mut Context,
    command: &Command,
    pick: fn(&mut Store, Vec<Id>) -> Result<Vec<Id>>,
) -> Result<()> {
    let store = &mut context.store;
    let bridge = store.bridge(command.last_arg())?;
    let rows = store.ports_of(&bridge).and_then(|ports| pick(store, ports))?;
    let mut names = store.names(&rows)?;
    names.retain(|name| *name != bridge.name);
    context.print_sorted(names);
    Ok(())
}

fn list_ports(context: &mut Context, command: &Command) -> Result<()> {
    list(context, command, |_, ports| Ok(ports))
}

fn list_interfaces(context: &mut Context, command: &Command) -> Result<()> {
    list(context, command, |store, ports| store.interfaces_of(&ports))
}

fn add_port(context: &mut Context, command: &Command) -> Result<()> {
    add(context, command, &command.args[1..2], &command.args[2..])
}

/// The interfaces and the settings.
fn bond_arguments<'a>(command: &Command<'a>) -> (&'a [String], &'a [String]) {
    let rest = &command.args[2..];
    rest.split_at(rest.iter().take_while(|word| !word.contains('=')).count())
}

fn add_bond(context: &mut Context, command: &Command) -> Result<()> {
    match bond_arguments(command) {
        (interfaces @ [_, _, ..], settings) => add(context, command, interfaces, settings),
        (few, _) => {
            bail!("add-bond requires at least 2 interfaces, but only {} were specified", few.len())
        }
    }
}

fn add(
    context: &mut Context,
    command: &Command,
    interfaces: &[String],
    settings: &[String],
) -> Result<()> {
    let (bridge_name, name) = (command.args[0].as_str(), require_name("port", &command.args[1])?);
    let mut names: Vec<_> =
        interfaces.iter().map(|name| require_name("interface", name)).collect::<Result<_>>()?;
    names.extend([name]);
    names.dedup();
    let store = &mut context.store;
    store.prepare_names(&names)?;
    if command.has("--may-exist")
        && let Some(port) = store.find_port(name)?
    {
        return check_same(store, command, port, interfaces);
    }
    store.claim_name("a port", name)?;
    interfaces.iter().try_for_each(|name| store.claim_name("an interface", name))?;
    let bridge = store.bridge(bridge_name)?;

    let members: Vec<_> = interfaces
        .iter()
        .map(|name| Ok(new_interface(context, name)?.uuid))
        .collect::<Result<_>>()?;
    let values = [
        ("name", name.into()),
        ("interfaces", Datum::set(members)),
        ("bond_fake_iface", command.has("--fake-iface").into()),
        ("tag", bridge.fake.map(|fake| fake.vlan).into()),
    ];
    let port = context.store.insert("Port", &values)?;
    context.store.add(bridge.row, "ports", port.uuid);
    assign(context, port, settings)
}

fn check_same(store: &mut Store, command: &Command, port: Port, wanted: &[String]) -> Result<()> {
    let (name, bridge) = (&command.args[1], store.bridge_of(port)?.name);
    if bridge != command.args[0] {
        bail!("\"{command}\" but {name} is actually attached to bridge {bridge}");
    }
    let interfaces = store.interfaces_of(&[port.row])?;
    let (mut actual, mut wanted) = (store.names(&interfaces)?, wanted.to_vec());
    actual.sort();
    wanted.sort();
    if actual == wanted {
        Ok(())
    } else {
        bail!("\"{command}\" but {name} actually has interface(s) {}", actual.join(", "))
    }
}

fn delete_port(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let name = command.last_arg();
    store.prepare_names(&[name])?;
    let port = if store.find_bridge(name)?.is_some() {
        command.require(None, || format!(
            "cannot delete port {name} because it is the local port for bridge {name} (deleting this port requires deleting the entire bridge)"
        ))?
    } else if command.has("--with-iface") {
        let port =
            store.find_port(name)?.or(store.find_interface(name)?.map(|interface| interface.port));
        command.require(port, || missing("port or interface", name))?
    } else {
        command.require(store.find_port(name)?, || missing("port", name))?
    };
    let Some(port) = port else { return Ok(()) };
    if let [bridge_name, _] = command.args {
        let (given, actual) = (store.bridge(bridge_name)?, store.bridge_of(port)?);
        if given != actual {
            let is_child = given.fake.is_none() && given.row == actual.row;
            let note = if is_child {
                format!(" (although its child bridge {} does)", actual.name)
            } else {
                String::new()
            };
            bail!("bridge {bridge_name} does not have a port {name}{note}");
        }
    }
    store.delete_ports(port.parent, &[port.row])
}

fn print_bridge_of(context: &mut Context, port: Port) -> Result<()> {
    let bridge = context.store.bridge_of(port)?;
    context.print(bridge.name);
    Ok(())
}

fn port_to_bridge(context: &mut Context, command: &Command) -> Result<()> {
    let port = context.store.port(command.last_arg())?;
    print_bridge_of(context, port)
}

fn interface_to_bridge(context: &mut Context, command: &Command) -> Result<()> {
    let name = command.last_arg();
    let interface =
        context.store.find_interface(name)?.ok_or_else(|| missing("interface", name))?;
    print_bridge_of(context, interface.port)
}

fn add_member(context: &mut Context, command: &Command) -> Result<()> {
    let store = &mut context.store;
    let (port, name) =
        (store.port(&command.args[0])?, require_name("interface", command.last_arg())?);
    if command.has("--may-exist")
        && let Some(interface) = store.find_interface(name)?
    {
        if interface.port != port {
            bail!(
                "\"{command}\" but {name} is actually attached to port {}",
                store.string(interface.port.row, "name")?
            );
        }
        return Ok(());
    }
    store.claim_name("an interface", name)?;
    let interface = new_interface(context, name)?;
    context.store.add(port.row, "interfaces", interface.uuid);
    Ok(())
}

fn delete_member(Context { store, .. }: &mut Context, command: &Command) -> Result<()> {
    let name = command.last_arg();
    let Some(interface) =
        command.require(store.find_interface(name)?, || missing("interface", name))?
    else {
        return Ok(());
    };
    let port = interface.port;
    if let [bond, _] = command.args
        && store.port(bond)? != port
    {
        bail!("port {bond} does not have an interface {name}");
    }
    if store.get(port.row, "interfaces")?.len() == 1 {
        bail!("cannot delete last interface from port {}", store.string(port.row, "name")?);
    }
    store.remove(port.row, "interfaces", interface.row);
    store.delete(interface.row);
    Ok(())
}
