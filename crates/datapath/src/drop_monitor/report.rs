//! What the threads know of drops, besides the ports' counters.

use std::collections::BTreeMap;

use megaflow::{Port, RuleDrop};

use super::{Dropped, PacketRecord, RECENT_DROPS};

#[derive(Clone, Default)]
pub struct DropReport {
    pub rule_drops: BTreeMap<RuleDrop, u64>,
    /// Each port's last few, the oldest first.
    pub recent: BTreeMap<Port, Vec<PacketRecord<Dropped>>>,
}

impl DropReport {
    pub(crate) fn add(&mut self, other: &Self) {
        for (drop, packets) in &other.rule_drops {
            *self.rule_drops.entry(*drop).or_default() += packets;
        }
        for (port, records) in &other.recent {
            let recent = self.recent.entry(*port).or_default();
            recent.extend_from_slice(records);
            recent.sort_by_key(|record| record.time);
            recent.drain(..recent.len().saturating_sub(RECENT_DROPS));
        }
    }

    pub(crate) fn mentions(&self, port: Port) -> bool {
        self.recent.contains_key(&port) || self.rule_drops.keys().any(|drop| drop.port == port)
    }

    pub(crate) fn forget(&mut self, port: Port) {
        self.recent.remove(&port);
        self.rule_drops.retain(|drop, _| drop.port != port);
    }
}
