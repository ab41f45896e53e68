//! Commands about the switch as a whole.

use ovsdb::Datum;
use ovsdb::schema::ROOT;

use crate::Result;
use crate::command::{Command, Context, Spec};
use crate::store::{Id, table};
use crate::syntax::format_datum;

pub const COMMANDS: &[Spec] = &[
    Spec::new("init", "give an empty database its root row, as any command does", |_, _| Ok(())),
    Spec::new("show", "print an overview", show),
    Spec::new("[--all] graph", "draw the topology for Graphviz", super::graph::print),
    Spec::new(
        "emer-reset",
        "remove controllers, managers, TLS, mirrors, monitoring and tuning",
        reset,
    ),
    Spec::new("comment [TEXT]...", "do nothing but appear in the database's log", |_, _| Ok(())),
];

/// What `show` prints of each table. Outside the root, the first column is the row's title.
const OVERVIEW: [(&str, &[&str]); 6] = [
    (ROOT, &["manager_options", "bridges", "ovs_version"]),
    ("Manager", &["target", "is_connected"]),
    ("Bridge", &["name", "controller", "fail_mode", "datapath_type", "ports"]),
    ("Controller", &["target", "is_connected"]),
    ("Port", &["name", "tag", "trunks", "interfaces"]),
    ("Interface", &["name", "type", "options", "error", "bfd_status"]),
];

fn show(context: &mut Context, _: &Command) -> Result<()> {
    context.store.scan(&OVERVIEW.map(|(name, columns)| (table(name), columns)))?;
    context.print(context.root.uuid);
    show_columns(context, context.root, OVERVIEW[0].1, "    ")
}

fn show_columns(context: &mut Context, row: Id, names: &[&str], indent: &str) -> Result<()> {
    for name in names {
        let (column, value) = (row.column(name), context.store.get(row, name)?);
        let child_table = column
            .ty
            .references()
            .find_map(|to| OVERVIEW.iter().find(|(name, _)| *name == to.table));
        if let Some((kind, [title, rest @ ..])) = child_table {
            for child in context.store.listed_children(row, name)? {
                let title =
                    format_datum(&context.store.get(child, title)?, &child.column(title).ty);
                context.print(format_args!("{indent}{kind} {title}"));
                show_columns(context, child, rest, &format!("{indent}    "))?;
            }
        } else if value != column.default {
            context.print(format_args!("{indent}{name}: {}", format_datum(&value, &column.ty)));
        }
    }
    Ok(())
}

const RESET: [(&str, &[&str]); 4] = [
    (ROOT, &["manager_options", "ssl"]),
    ("Bridge", &["controller", "fail_mode", "mirrors", "netflow", "sflow", "ipfix", "flood_vlans"]),
    ("Port", &["other_config"]),
    ("Interface", &["ingress_policing_rate", "ingress_policing_burst"]),
];

const DELETED_BY_RESET: [&str; 8] = [
    "Controller",
    "Flow_Sample_Collector_Set",
    "IPFIX",
    "Manager",
    "Mirror",
    "NetFlow",
    "SSL",
    "sFlow",
];

fn reset(Context { store, .. }: &mut Context, _: &Command) -> Result<()> {
    for (name, columns) in RESET {
        for row in store.all(table(name), columns)? {
            columns.iter().try_for_each(|column| {
                store.set(row, column, row.column(column).default.clone())
            })?;
        }
    }
    for bridge in store.all(table("Bridge"), &["other_config"])? {
        store.edit(bridge, "other_config", |map| {
            *map = Datum::from_iter(map.get(&"hwaddr".into()).cloned())
        })?;
    }
    for name in DELETED_BY_RESET {
        store.all(table(name), &[])?.into_iter().for_each(|row| store.delete(row));
    }
    Ok(())
}
