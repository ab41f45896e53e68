//! Commands about the switch as a whole.

use ovsdb::Datum;
use ovsdb::schema::ROOT;

use crate::Result;
use crate::command::{Command, Context, Spec};
use crate::store::table;

pub const COMMANDS: &[Spec] = &[
    Spec::new("init", "give an empty database its root row, as any command does", |_, _| Ok(())),
    Spec::new(
        "[--filter=TABLE(TEXT|...),...] show",
        "print an overview; with a filter, only the rows of TABLE that show a TEXT",
        super::show::print,
    ),
    Spec::new("[--all] graph", "draw the topology for Graphviz", super::graph::print),
    Spec::new(
        "emer-reset",
        "remove controllers, managers, TLS, mirrors, monitoring and tuning",
        reset,
    ),
    Spec::new("comment [TEXT]...", "do nothing but appear in the database's log", |_, _| Ok(())),
];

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
