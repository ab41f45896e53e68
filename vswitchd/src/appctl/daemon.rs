//! The commands that need the main loop's state.

use std::sync::Arc;

use ovsdb::schema::Table;
use runtime::coverage;
use runtime::unixctl::{Commands, MANY};

use crate::apply::{Applier, Interfaces};
use crate::main_loop::MainLoop;
use crate::vswitch::Vswitch;

pub fn register(commands: &Commands, main_loop: &MainLoop) {
    let own = main_loop.clone();
    commands.add_async("exit", "[--cleanup]", 0..=1, move |args| exit(own.clone(), args));
    let own = main_loop.clone();
    commands.add_async("memory/show", "", 0..=0, move |_| {
        own.clone().call(|vswitch| Ok(memory(vswitch)))
    });
    let own = main_loop.clone();
    commands.add_async("bridge/reconnect", "[bridge]", 0..=1, move |args| {
        own.clone().call(move |vswitch| reconnect(&vswitch.applier, args.first()))
    });
    for (name, adds) in [("dpctl/add-if", true), ("dpctl/del-if", false)] {
        let change = if adds { Interfaces::reinstate } else { Interfaces::withdraw };
        let own = main_loop.clone();
        commands.add_async(name, "dp iface...", 2..=MANY, move |args| {
            own.clone().call(move |vswitch| {
                super::registry::check_datapath_name(&args[0])?;
                let Applier { running, interfaces, .. } = &mut vswitch.applier;
                args[1..].iter().try_for_each(|name| change(interfaces, running, name))
            })
        });
    }
    // These replace the plain forms, which would lag behind the ports.
    let own = main_loop.clone();
    commands.add_async("coverage/show", "", 0..=0, move |_| {
        own.clone().call(|vswitch| {
            vswitch.applier.interfaces.ports.drops.count_all();
            Ok(coverage::show())
        })
    });
    let own = main_loop.clone();
    commands.add_async("coverage/read-counter", "COUNTER", 1..=1, move |args| {
        own.clone().call(move |vswitch| {
            vswitch.applier.interfaces.ports.drops.count_all();
            coverage::read(&args[0])
        })
    });
}

async fn exit(main_loop: MainLoop, args: Vec<String>) -> Result<(), String> {
    match args.first().map(String::as_str) {
        Some("--cleanup") => main_loop.clean_up().await,
        Some(other) => return Err(format!("unknown option {other}")),
        None => {}
    }
    main_loop.exit();
    Ok(())
}

fn memory(vswitch: &Vswitch) -> String {
    let replica = vswitch.database.replica();
    let cells = |table: &Arc<Table>| replica.rows(&table.name).count() * table.own_columns().len();
    let cells: usize = replica.schema().tables.iter().map(cells).sum();
    let switch = vswitch.applier.switch.borrow();
    let ports: usize = switch.bridges().map(|bridge| bridge.ports().count()).sum();
    let rules: usize = switch.bridges().map(|bridge| bridge.rule_count()).sum();
    format!("idl-cells-Open_vSwitch:{cells} ports:{ports} rules:{rules}")
}

/// Has one bridge, or all, drop their controller connections and make new ones.
fn reconnect(Applier { bridges, .. }: &Applier, name: Option<&String>) -> Result<(), String> {
    match name {
        Some(name) => bridges.agent(name).ok_or("Unknown bridge")?.reconnect(None),
        None => bridges.agents().for_each(|(_, agent)| agent.reconnect(None)),
    }
    Ok(())
}
