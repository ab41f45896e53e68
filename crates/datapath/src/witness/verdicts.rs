//! How many packets each rule has dropped. They are counted when megaflows are credited.

use std::collections::BTreeSet;
use std::num::NonZeroU64;

use ahash::AHashMap;
use packet::DropReason;

use crate::Port;

/// A thread that has counted for this many verdicts starts afresh, since their rules may be long gone.
const MAX_VERDICTS: usize = 1 << 15;

/// The lookup that decided a packet's fate, in the translator's own numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Decider {
    pub bridge: u32,
    pub table: u8,
    /// The rank of the rule that was found, if any.
    pub rule: Option<NonZeroU64>,
}

/// Why all packets of a megaflow are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Verdict {
    pub port: Port,
    pub reason: DropReason,
    pub decider: Decider,
}

#[derive(Default)]
pub(crate) struct Verdicts(AHashMap<Verdict, u64>);

impl Verdicts {
    pub fn add(&mut self, verdict: Verdict, packets: u64) {
        if self.0.len() == MAX_VERDICTS && !self.0.contains_key(&verdict) {
            self.0.clear();
        }
        *self.0.entry(verdict).or_default() += packets;
    }

    pub fn forget(&mut self, ports: &BTreeSet<Port>) {
        self.0.retain(|verdict, _| !ports.contains(&verdict.port));
    }

    pub fn list(&self) -> Vec<(Verdict, u64)> {
        self.0.iter().map(|(verdict, packets)| (*verdict, *packets)).collect()
    }
}
