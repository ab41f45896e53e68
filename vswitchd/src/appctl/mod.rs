//! Every appctl command.

mod bonds;
mod capture;
mod conntrack;
mod daemon;
mod database;
mod datapath_ports;
mod dpctl;
mod drops;
mod dummy;
mod fdb;
mod fragments;
mod implementations;
mod inspect;
mod links;
mod mdb;
mod ports;
mod registry;
mod route_rules;
mod routes;
mod scope;
mod thread_stats;
mod threads;
mod time;
mod top;
mod trace;
mod trace_packet;
mod trace_request;
mod tree;
mod tunnels;
mod underlay;
mod upcall;

pub use database::server_commands;
use ovsdb::Server;
use runtime::unixctl::Commands;
use switch::SharedSwitch;

use crate::main_loop::MainLoop;
use crate::options::{Dummies, Options};
use crate::status::capabilities;

pub fn register(
    commands: &Commands,
    options: &Options,
    switch: &SharedSwitch,
    main_loop: &MainLoop,
    server: Option<&Server>,
) {
    let registry = registry::Registry { commands, switch };
    registry.add("journal/show", "", 0..=0, |switch, _| Ok(switch.describe_journals()));
    for register in [
        bonds::register,
        capture::register,
        conntrack::register,
        dpctl::register,
        drops::register,
        fdb::register,
        implementations::register,
        fragments::register,
        links::register,
        mdb::register,
        routes::register,
        threads::register,
        trace::register,
        tree::register,
        underlay::register,
        upcall::register,
    ] {
        register(&registry);
    }
    ports::register(commands, switch);
    inspect::register(commands, switch, main_loop);
    top::register(commands, switch, main_loop);
    let own = switch.clone();
    commands.add("dpif/show-dp-features", "bridge", 1..=1, move |args| {
        capabilities::show(&own.borrow(), &args[0])
    });
    daemon::register(commands, main_loop);
    if let Some(server) = server {
        database::register(commands, &server.handle());
    }
    if options.enable_dummy != Dummies::Off {
        dummy::register(commands, switch, main_loop);
        time::register(commands, switch, main_loop);
    }
}
