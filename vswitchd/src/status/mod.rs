//! The columns that the daemon writes to the database.

mod bridges;
pub mod capabilities;
mod host;
mod interfaces;
mod protocols;

use std::mem;
use std::ops::Bound;
use std::time::Duration;

use megaflow::{Clock, Millis};
use ovsdb::{Client, Datum};
use switch::Switch;

use crate::apply::Applier;
use crate::config::{datapath_types, port_types};
use crate::options::Dummies;
use crate::running::StaleStatus;

/// A round of statistics goes in slices of this many interfaces, with other work in between.
const SLICE: usize = 256;
/// The key of the root row's `statistics` that says why `kernel-offload` has no effect.
pub const OFFLOAD_STATUS: &str = "kernel-offload-status";

/// Writes the status that has been marked as stale.
pub fn write_stale(database: &mut Client, applier: &mut Applier) {
    let reported =
        database.replica().root().and_then(|it| it.map_str("statistics", OFFLOAD_STATUS));
    if reported != applier.offload_status().as_deref() {
        applier.running.pending.status.insert(StaleStatus::Host);
    }
    for status in mem::take(&mut applier.running.pending.status) {
        let Applier { switch, running, bridges, .. } = &*applier;
        match status {
            StaleStatus::Host => write_host(database, applier),
            StaleStatus::Bridge(name) => bridges::write_bridge(database, running, &name),
            StaleStatus::Controllers(name) => {
                if let Some((bridge, agent)) = running.bridges.get(&name).zip(bridges.agent(&name))
                {
                    bridges::write_controllers(database, &bridge.config, agent);
                }
            }
            StaleStatus::Mirrors(name) => {
                if let Some(bridge) = running.bridges.get(&name) {
                    bridges::write_mirrors(database, &switch.borrow(), bridge.id);
                }
            }
            StaleStatus::Interface(name) => {
                interfaces::write_interface(database, applier, &name);
                protocols::write(database, &applier.switch.borrow(), &applier.running, &name);
            }
            StaleStatus::Protocols(name) => {
                protocols::write(database, &switch.borrow(), running, &name);
            }
        }
    }
}

fn write_host(database: &mut Client, applier: &Applier) {
    let Some(root) = database.replica().root().cloned() else { return };
    let facts = applier.global.reports_host.then(|| host::statistics(&runtime::dirs::run()));
    // This table has no `status` column.
    let metrics = applier.metrics_status().map(|status| ("metrics-status".to_owned(), status));
    let offload = applier.offload_status().map(|status| (OFFLOAD_STATUS.to_owned(), status));
    let facts = facts.into_iter().flatten().chain(metrics).chain(offload);
    database.write_row(&root, "statistics", Datum::map(facts));
}

/// Writes `cur_cfg`, which tells the clients that wait for it that their changes are in force, and
/// what the switch supports.
pub fn acknowledge(database: &mut Client, switch: &Switch, dummies: Dummies) {
    let Some(root) = database.replica().root().cloned() else { return };
    let mut write = |column, value: Datum| database.write_row(&root, column, value);
    write("cur_cfg", root.int("next_cfg").into());
    write("datapath_types", Datum::set(datapath_types(dummies)));
    write("iface_types", Datum::set(port_types(dummies).map(|kind| kind.name())));
    write("dpdk_initialized", false.into());
    write("dpdk_version", "none".into());
    let capabilities = capabilities::column(switch);
    for row in database.replica().rows("Datapath").cloned().collect::<Vec<_>>() {
        database.write_row(&row, "capabilities", capabilities.clone());
        database.write_row(&row, "datapath_version", "<built-in>");
    }
}

/// Writes the counters, which change without any event, once in each `stats-update-interval`.
pub struct StatisticsTimer {
    clock: Clock,
    interval: Option<Millis>,
    due: Millis,
    /// The last interface that the round under way has written.
    resume_after: Option<String>,
}

impl StatisticsTimer {
    pub fn new(clock: Clock) -> Self {
        Self { clock, interval: None, due: Millis::MAX, resume_after: None }
    }

    pub fn set_interval(&mut self, interval: Millis) {
        if self.interval.replace(interval) != Some(interval) {
            self.due = self.clock.now() + interval;
        }
    }

    /// By the switch's clock, which may be stopped: ask again after waiting.
    pub fn time_left(&self) -> Duration {
        let is_under_way = self.resume_after.is_some();
        let left = if is_under_way { 0 } else { self.due.saturating_sub(self.clock.now()) };
        Duration::from_millis(left.min(u32::MAX.into()))
    }

    /// Writes the next slice of a round, if one is due. Says whether that began a round.
    pub fn write_slice(&mut self, database: &mut Client, applier: &mut Applier) -> bool {
        if !self.time_left().is_zero() {
            return false;
        }
        let after = self.resume_after.take();
        let (begins_round, running) = (after.is_none(), &mut applier.running);
        let stale = &mut running.pending.status;
        if begins_round {
            self.due = self.clock.now() + self.interval.unwrap_or(0);
            stale.extend(running.bridges.keys().cloned().map(StaleStatus::Controllers));
            stale.extend(running.bridges.keys().cloned().map(StaleStatus::Mirrors));
            stale.extend(applier.global.reports_host.then_some(StaleStatus::Host));
        }
        let rest = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let slice = running.interfaces.range(rest).take(SLICE);
        // A spanning tree has counters and ages of its own.
        let in_trees = slice.clone().filter(|(_, it)| it.config.port.links.tree.is_some());
        stale.extend(in_trees.map(|(name, _)| StaleStatus::Protocols(name.clone())));
        let names = Vec::from_iter(slice.map(|(name, _)| name.clone()));
        names.iter().for_each(|name| interfaces::write_counters(database, applier, name));
        self.resume_after = names.into_iter().nth(SLICE - 1);
        write_stale(database, applier);
        begins_round
    }
}
