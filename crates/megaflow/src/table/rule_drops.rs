//! How many packets each rule has dropped. They are counted when statistics are pushed.

use std::collections::BTreeSet;

use ahash::AHashMap;
use packet::DropReason;

use crate::id::Port;
use crate::intern::Interner;
use crate::translate::DroppingRule;

/// A table that has this many counters starts afresh, since their rules may be long gone.
const MAX_COUNTERS: usize = 1 << 15;
/// The number of every flow that no rule makes drop all its packets.
const NO_DROP: u32 = 0;

/// Why all packets of a drop-only flow are dropped, and where they come in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RuleDrop {
    pub port: Port,
    pub reason: DropReason,
    pub rule: DroppingRule,
}

pub struct RuleDrops {
    /// Those of the present flows. Many flows have the same, so each keeps only a number.
    of_flows: Interner<Option<RuleDrop>>,
    packets: AHashMap<RuleDrop, u64>,
}

impl Default for RuleDrops {
    fn default() -> Self {
        let mut of_flows = Interner::default();
        let first = of_flows.acquire(&None, |none| *none);
        debug_assert_eq!(first, NO_DROP);
        Self { of_flows, packets: AHashMap::new() }
    }
}

impl RuleDrops {
    /// The number for a new flow to keep.
    pub(super) fn acquire(&mut self, drop: Option<RuleDrop>) -> u32 {
        if drop.is_some() { self.of_flows.acquire(&drop, |drop| *drop) } else { NO_DROP }
    }

    pub(super) fn release(&mut self, number: u32) {
        if number != NO_DROP {
            self.of_flows.release(number);
        }
    }

    pub(super) fn get(&self, number: u32) -> Option<RuleDrop> {
        self.of_flows[number]
    }

    pub(super) fn count(&mut self, number: u32, packets: u64) {
        let Some(drop) = self.get(number) else { return };
        if self.packets.len() == MAX_COUNTERS && !self.packets.contains_key(&drop) {
            self.packets.clear();
        }
        *self.packets.entry(drop).or_default() += packets;
    }

    /// Removes the counters of ports that have gone.
    pub fn forget(&mut self, ports: &BTreeSet<Port>) {
        self.packets.retain(|drop, _| !ports.contains(&drop.port));
    }

    pub fn list(&self) -> Vec<(RuleDrop, u64)> {
        self.packets.iter().map(|(drop, packets)| (*drop, *packets)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use super::*;

    #[test]
    fn counts_start_afresh_past_the_limit() {
        let mut drops = RuleDrops::default();
        let mut add = |rules: std::ops::Range<u64>| {
            for rule in rules {
                let rule = DroppingRule { bridge: 1, table: 0, rule: NonZeroU64::new(rule) };
                let number =
                    drops.acquire(Some(RuleDrop { port: 1, reason: DropReason::Rule, rule }));
                drops.count(number, 1);
            }
            drops.list().len()
        };
        assert_eq!([0..32_768, 0..1, 32_768..32_769].map(&mut add), [32_768, 32_768, 1]);
    }
}
