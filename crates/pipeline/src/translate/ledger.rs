//! What a megaflow's packets count towards.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datapath::{Counts, Millis};
use smallvec::SmallVec;

use crate::mac;
use crate::rule::Counters;
use crate::snapshot::TableCounters;

#[derive(Default)]
pub struct Ledger {
    pub(super) tables: Option<Arc<TableCounters>>,
    pub(super) entries: SmallVec<[Entry; 1]>,
}

pub(super) enum Entry {
    /// A lookup, with the counters of the rule that it found.
    Lookup(u8, Option<Arc<Counters>>),
    /// A group or a bucket.
    Counters(Arc<Counters>),
    /// The sender, whom the packets keep in the MAC table.
    Sender(Arc<mac::Entry>),
    /// A recirculation id that the megaflow keeps in use.
    Continuation(u32),
}

impl Ledger {
    pub(super) fn credit(&self, counts: Counts, now: Millis) {
        for entry in &self.entries {
            if let (Entry::Lookup(table, rule), Some(tables)) = (entry, &self.tables) {
                tables.0[usize::from(*table)][usize::from(rule.is_some())]
                    .fetch_add(counts.packets, Relaxed);
            }
            match entry {
                Entry::Lookup(_, Some(counters)) | Entry::Counters(counters) => {
                    counters.add(counts, now)
                }
                Entry::Sender(station) => station.heard.store(now, Relaxed),
                Entry::Lookup(_, None) | Entry::Continuation(_) => {}
            }
        }
    }
}
