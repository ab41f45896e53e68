//! What a megaflow's packets count towards.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use megaflow::{Counts, DeferredStats, Millis, PushStats, SharedStats};
use packet::layout::ETH_HEADER;
use smallvec::SmallVec;

use super::continuation::Continuation;
use crate::mac;
use crate::recirculation::Recirculation;
use crate::rule::{Counters, Rule};
use crate::snapshot::TableCounters;

#[derive(Default)]
pub struct XlateCache {
    /// Those of the first bridge.
    pub(super) tables: Option<Arc<TableCounters>>,
    pub(super) entries: SmallVec<[Entry; 1]>,
}

pub(super) enum Entry {
    /// A lookup, with the counters of the rule that it found.
    Lookup(u8, Option<Arc<Counters>>),
    /// The same for all the lookups of a chain.
    Lookups(Arc<SharedStats<Lookups>>),
    /// The bridge of the lookups that follow.
    Tables(Arc<TableCounters>),
    /// A patch or tunnel port that the packets pass through.
    VirtualPort(Arc<tunnel::SharedCounters>),
    /// The packets get longer by this much for the entries that follow.
    Growth(i16),
    /// The packets came without an Ethernet header, so the one that stands in does not count.
    WithoutEthernet,
    /// A learned rule, which the packets would learn again.
    Learned(Arc<Rule>),
    /// A group or a bucket.
    Counters(Arc<Counters>),
    /// A bucket of a bond, whose load they add to.
    Bucket(Arc<megaflow::Balancer>, u8),
    /// The sender, whom the packets keep in the MAC table.
    Sender(Arc<mac::Entry>),
    /// A recirculation id that the megaflow keeps in use.
    Recirculation(Arc<Recirculation<Continuation>>),
}

/// The lookups of a chain.
pub struct Lookups {
    pub tables: Arc<TableCounters>,
    /// Each one's table, and the counters of the rule that it found.
    pub found: Box<[(u8, Option<Arc<Counters>>)]>,
}

impl PushStats for Lookups {
    fn push_stats(&self, counts: Counts, now: Millis) {
        for (table, rule) in &self.found {
            count_lookup(&self.tables, *table, rule.as_deref(), counts, now);
        }
    }
}

fn count_lookup(
    tables: &TableCounters,
    table: u8,
    rule: Option<&Counters>,
    counts: Counts,
    now: Millis,
) {
    tables.0[usize::from(table)][usize::from(rule.is_some())].fetch_add(counts.packets, Relaxed);
    rule.iter().for_each(|counters| counters.add(counts, now));
}

impl PushStats for XlateCache {
    fn push_stats(&self, counts: Counts, now: Millis) {
        let mut deferred = DeferredStats::default();
        self.push_or_defer(counts, now, &mut deferred);
        deferred.push(now);
    }

    fn push_or_defer(&self, as_received: Counts, now: Millis, deferred: &mut DeferredStats) {
        let mut tables = self.tables.as_ref();
        let (mut counts, mut growth, mut is_bare) = (as_received, 0, false);
        // Outer headers take the place of the stand-in, and their growth allows for that.
        let resized = |growth: i64, is_bare: bool| {
            let each = if growth == 0 && is_bare { -(ETH_HEADER as i64) } else { growth };
            let bytes = as_received.bytes.saturating_add_signed(each * as_received.packets as i64);
            Counts { bytes, ..as_received }
        };
        for entry in &self.entries {
            match entry {
                Entry::Lookup(table, rule) => tables.into_iter().for_each(|tables| {
                    count_lookup(tables, *table, rule.as_deref(), counts, now);
                }),
                Entry::Lookups(lookups) => deferred.add(lookups, counts),
                Entry::Counters(counters) => counters.add(counts, now),
                Entry::Tables(next) => tables = Some(next),
                Entry::VirtualPort(patch) => patch.add(counts.packets, counts.bytes),
                Entry::Bucket(balancer, bucket) => balancer.add_bytes(*bucket, counts.bytes),
                Entry::Growth(each) => {
                    growth += i64::from(*each);
                    counts = resized(growth, is_bare);
                }
                Entry::WithoutEthernet => {
                    is_bare = true;
                    counts = resized(growth, is_bare);
                }
                _ => entry.keep_alive(now),
            }
        }
    }
}

impl XlateCache {
    /// What a packet does besides being counted.
    pub(super) fn keep_alive(&self, now: Millis) {
        self.entries.iter().for_each(|entry| entry.keep_alive(now));
    }
}

impl Entry {
    fn keep_alive(&self, now: Millis) {
        match self {
            Self::Learned(rule) => rule.modified.advance(now),
            Self::Sender(station) => station.heard.store(now, Relaxed),
            _ => {}
        }
    }
}
