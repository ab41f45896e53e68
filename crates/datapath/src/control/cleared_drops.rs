//! Lets the report of a port's drops start afresh. Its counters go on, since controllers and metrics need them to.

use std::collections::BTreeMap;
use std::time::SystemTime;

use megaflow::{Port, RuleDrop, Translate};
use packet::DropReason;

use super::handle::Datapath;
use crate::counters::{PortStats, Stage};
use crate::drop_monitor::DropReport;

/// A port's drops when they were last cleared.
pub(super) struct ClearedDrops {
    time: SystemTime,
    stats: PortStats,
    by_rule: BTreeMap<RuleDrop, u64>,
}

impl<T: Translate> Datapath<T> {
    /// `report` must be fresh, and whole.
    pub fn clear_drops(&mut self, ports: impl IntoIterator<Item = Port>, report: &DropReport) {
        let time = SystemTime::now();
        let start = |port| {
            (port, ClearedDrops { time, stats: self.port_stats(port), by_rule: BTreeMap::new() })
        };
        let mut cleared = BTreeMap::from_iter(ports.into_iter().map(start));
        for (drop, packets) in &report.rule_drops {
            cleared.get_mut(&drop.port).map(|it| it.by_rule.insert(*drop, *packets));
        }
        self.cleared_drops.append(&mut cleared);
    }

    /// A port's drops since they were cleared.
    pub fn new_drops(&self, port: Port) -> Vec<(Stage, DropReason, u64)> {
        let (stats, cleared) = (self.port_stats(port), self.cleared_drops.get(&port));
        let mut drops = Vec::new();
        for stage in Stage::ALL {
            let before =
                BTreeMap::from_iter(cleared.into_iter().flat_map(|it| it.stats.drops(stage)));
            let since = |(reason, count): (_, u64)| {
                (stage, reason, count.saturating_sub(before.get(&reason).copied().unwrap_or(0)))
            };
            drops.extend(stats.drops(stage).map(since).filter(|it| it.2 > 0));
        }
        drops
    }

    /// Takes out of `report` what has been cleared.
    pub fn hide_cleared(&self, report: &mut DropReport) {
        report.rule_drops.retain(|drop, packets| {
            let before = self.cleared_drops.get(&drop.port).and_then(|it| it.by_rule.get(drop));
            *packets = packets.saturating_sub(before.copied().unwrap_or(0));
            *packets > 0
        });
        for (port, cleared) in &self.cleared_drops {
            report.recent.entry(*port).or_default().retain(|record| record.time > cleared.time);
        }
    }
}
