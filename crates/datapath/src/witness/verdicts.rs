//! How many packets each rule has dropped. They are counted when megaflows are credited.

use std::collections::BTreeSet;

use ahash::AHashMap;
use packet::DropReason;

use crate::{Decider, Port};

/// A thread that has counted for this many verdicts starts afresh, since their rules may be long gone.
const MAX_VERDICTS: usize = 1 << 15;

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

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use super::*;

    #[test]
    fn counts_start_afresh_past_the_limit() {
        let mut verdicts = Verdicts::default();
        let mut add = |rules: std::ops::Range<u64>| {
            for rule in rules {
                let decider = Decider { bridge: 1, table: 0, rule: NonZeroU64::new(rule) };
                verdicts.add(Verdict { port: 1, reason: DropReason::Rule, decider }, 1);
            }
            verdicts.list().len()
        };
        assert_eq!([0..32_768, 0..1, 32_768..32_769].map(&mut add), [32_768, 32_768, 1]);
    }
}
