//! The counters of all rules, read away from the control thread.

use std::cmp::Reverse;
use std::sync::Arc;

use openflow::{Counts, FlowStats};
use pipeline::BridgeId;
use pipeline::rule::Rule;

use crate::switch::Switch;

struct Entry {
    /// The bridge, and the rule's serial number.
    key: (BridgeId, u64),
    counts: Counts,
    rule: Arc<Rule>,
}

/// The rules that have matched a packet, at one moment.
pub struct RuleStatistics {
    /// By key.
    entries: Vec<Entry>,
    bridges: Vec<(BridgeId, Arc<str>)>,
}

pub struct BusyRule {
    pub bridge: Arc<str>,
    /// Its counts are those of the interval.
    pub stats: FlowStats,
}

impl Switch {
    /// The work of reading every rule's counters, which any thread may do.
    pub fn rule_statistics(&self) -> impl FnOnce() -> RuleStatistics + Send + use<> {
        let views = Vec::from_iter(self.bridges().map(|bridge| Arc::clone(bridge.view())));
        move || {
            let mut entries = Vec::new();
            for view in &views {
                view.for_each_rule(|rule| {
                    let (key, counts) = ((view.id, rule.serial()), rule.counters.get());
                    entries.extend((counts.packets > 0).then(|| Entry {
                        key,
                        counts,
                        rule: rule.clone(),
                    }));
                });
            }
            entries.sort_unstable_by_key(|entry| entry.key);
            let bridges = views.iter().map(|view| (view.id, Arc::clone(&view.name))).collect();
            RuleStatistics { entries, bridges }
        }
    }
}

impl RuleStatistics {
    /// Up to `most` rules that have matched since `earlier`, from the busiest down.
    pub fn busiest_since(&self, earlier: &Self, most: usize) -> Vec<BusyRule> {
        let grown = self.entries.iter().map(|entry| (entry.growth_since(earlier), entry));
        let mut busy = Vec::from_iter(grown.filter(|(counts, _)| counts.packets > 0));
        busy.sort_unstable_by_key(|(counts, it)| (Reverse(counts.packets), it.rule.table, it.key));
        let described = busy.into_iter().take(most).filter_map(|(counts, entry)| {
            let (_, name) = self.bridges.iter().find(|(id, _)| *id == entry.key.0)?;
            let stats = FlowStats { counts, ..entry.rule.stats(entry.rule.created) };
            Some(BusyRule { bridge: Arc::clone(name), stats })
        });
        described.collect()
    }
}

impl Entry {
    fn growth_since(&self, earlier: &RuleStatistics) -> Counts {
        let found = earlier.entries.binary_search_by_key(&self.key, |entry| entry.key);
        let then = found.ok().map(|index| earlier.entries[index].counts);
        // A modification may have reset the counters.
        let then = then.filter(|then| then.packets <= self.counts.packets).unwrap_or_default();
        Counts {
            packets: self.counts.packets - then.packets,
            bytes: self.counts.bytes.saturating_sub(then.bytes),
        }
    }
}
