//! A megaflow's packet and byte counters, packed into one word so that a hit is one addition.

use ahash::AHashMap;
use megaflow::{Counts, FlowId};

/// A counter word has packets from this bit up, and bytes below it.
const PACKET: u64 = 1 << 40;

/// What counting needs besides the word in each flow's cache line.
#[derive(Default)]
pub(super) struct HitCounters {
    /// The flows whose words have gone from zero to more.
    pub hit_flows: Vec<FlowId>,
    /// The counts of flows whose words were emptied to keep them from overflowing.
    spilled: AHashMap<FlowId, Counts>,
}

fn unpack(word: u64) -> Counts {
    Counts { packets: word / PACKET, bytes: word % PACKET }
}

impl HitCounters {
    /// Counts a packet. One signed comparison finds both rare cases: the word is zero, or its top
    /// bit is set, which happens before either of its parts can overflow.
    #[inline(always)]
    pub fn count(&mut self, id: FlowId, word: &mut u64, len: usize) {
        let before = *word;
        *word = before + PACKET + len as u64;
        if before.cast_signed() <= 0 {
            self.count_rare(id, word, before);
        }
    }

    #[cold]
    fn count_rare(&mut self, id: FlowId, word: &mut u64, before: u64) {
        if before == 0 {
            return self.hit_flows.push(id);
        }
        // The latest packet stays, so that a word is zero only when the flow has no counts.
        *word -= before;
        *self.spilled.entry(id).or_default() += unpack(before);
    }

    #[inline]
    pub fn take(&mut self, id: FlowId, word: &mut u64) -> Counts {
        let mut counts = unpack(std::mem::take(word));
        if !self.spilled.is_empty() {
            counts += self.spilled.remove(&id).unwrap_or_default();
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_stay_exact_beyond_what_a_word_holds() {
        let (mut counters, id, mut word) = (HitCounters::default(), FlowId(1), 0);
        let packets = (1 << 24) + 5;
        (0..packets).for_each(|_| counters.count(id, &mut word, 65_535));
        assert_eq!(counters.take(id, &mut word), Counts { packets, bytes: 65_535 * packets });
        assert_eq!(counters.take(id, &mut word), Counts::default());
        assert_eq!(counters.hit_flows, [id]);
    }
}
