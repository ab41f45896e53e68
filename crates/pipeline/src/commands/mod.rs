//! The appctl commands that look into the tables and the datapath.

mod bonds;
mod capture;
mod conntrack;
mod dpctl;
mod drops;
mod fdb;
mod forms;
mod fragments;
mod links;
mod mdb;
mod report;
mod routes;
mod scope;
mod thread_stats;
mod threads;
mod trace;
mod trace_packet;
mod trace_request;
mod tree;
mod tunnels;
mod underlay;
mod upcall;

use std::ops::RangeInclusive;

use runtime::unixctl::Commands;

use crate::{Bridge, SharedSwitch, Switch};

type Answer = Result<String, String>;

/// What scripts call the one datapath, whichever type their bridges have.
const DATAPATH_NAMES: [&str; 3] = ["dummy@ovs-dummy", "netdev@ovs-netdev", "system@ovs-system"];

struct Registry<'a> {
    commands: &'a Commands,
    switch: &'a SharedSwitch,
}

impl Registry<'_> {
    fn add(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        handler: impl Fn(&mut Switch, &[String]) -> Answer + 'static,
    ) {
        let switch = self.switch.clone();
        self.commands
            .add(name, usage, arguments, move |args| handler(&mut switch.borrow_mut(), args));
    }

    /// For a command that waits for the poll-mode threads.
    fn add_async<F: Future<Output = Answer> + 'static>(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        handler: impl Fn(SharedSwitch, Vec<String>) -> F + 'static,
    ) {
        let switch = self.switch.clone();
        self.commands.add_async(name, usage, arguments, move |args| handler(switch.clone(), args));
    }
}

pub fn register(commands: &Commands, switch: &SharedSwitch) {
    let registry = Registry { commands, switch };
    registry.add("journal/show", "", 0..=0, |switch, _| Ok(switch.describe_journals()));
    for register in [
        bonds::register,
        capture::register,
        conntrack::register,
        dpctl::register,
        drops::register,
        fdb::register,
        forms::register,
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
}

fn bridge<'a>(switch: &'a Switch, name: &str) -> Result<&'a Bridge, String> {
    switch.bridge_named(name).ok_or_else(|| "no such bridge".to_owned())
}

fn bridges_by_name(switch: &Switch) -> Vec<&Bridge> {
    let mut bridges: Vec<_> = switch.bridges().collect();
    bridges.sort_by_key(|bridge| bridge.name());
    bridges
}

fn datapath_name(switch: &Switch) -> &'static str {
    let is_real = switch
        .bridges()
        .flat_map(Bridge::ports)
        .all(|port| !port.device.kind().starts_with("dummy"));
    DATAPATH_NAMES[usize::from(is_real)]
}

fn is_datapath_name(word: &str) -> bool {
    DATAPATH_NAMES
        .iter()
        .any(|name| *name == word || name.split_once('@').is_some_and(|(_, short)| short == word))
}

pub fn check_datapath_name(word: &str) -> Result<(), String> {
    if is_datapath_name(word) { Ok(()) } else { Err(format!("{word}: no such datapath or option")) }
}
