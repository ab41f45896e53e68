//! One thread's counts for NetFlow, between two collections.

use megaflow::{LANES, SignatureBucket};
use protocols::export::Usage;
use protocols::export::netflow::Flow;

/// The most records.
pub(super) const MAX_RECORDS: usize = 200_000;
const FIRST_BUCKETS: usize = 64;

#[repr(align(64))]
struct Record(Flow, Usage);

/// A flow that the index has had no room for may have several records, which add up.
#[derive(Default)]
pub(super) struct Tally {
    records: Vec<Record>,
    index: Vec<SignatureBucket>,
    hasher: ahash::RandomState,
}

impl Tally {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    #[inline(always)]
    fn place(&self, hash: u64) -> usize {
        hash as usize & (self.index.len() - 1)
    }

    /// Counts up to a batch of packets, and returns for how many it had no room. Each round over them
    /// starts loading what the next reads.
    #[inline]
    pub fn add(&mut self, packets: &[(Flow, Usage)]) -> u64 {
        if self.records.len() >= SignatureBucket::LOAD * self.index.len() {
            self.grow();
        }
        let (mut hashes, mut guesses, mut lost) = ([0; LANES], [usize::MAX; LANES], 0);
        for ((flow, _), hash) in packets.iter().zip(&mut hashes) {
            *hash = self.hasher.hash_one(flow);
            packet::prefetch(&self.index[self.place(*hash)]);
        }
        for (&hash, guess) in hashes.iter().zip(&mut guesses).take(packets.len()) {
            if let Some(slot) = self.index[self.place(hash)].guess(hash) {
                *guess = slot as usize;
                packet::prefetch(&self.records[*guess]);
            }
        }
        for (((flow, usage), guess), hash) in packets.iter().zip(guesses).zip(hashes) {
            match self.records.get_mut(guess) {
                Some(Record(known, total)) if known == flow => total.merge(*usage),
                _ => lost += u64::from(!self.search_or_open(hash, flow, usage)),
            }
        }
        lost
    }

    #[inline(never)]
    fn search_or_open(&mut self, hash: u64, flow: &Flow, usage: &Usage) -> bool {
        let (place, end) = (self.place(hash), self.records.len());
        let slots = self.index[place].slots(hash);
        match slots.map(|slot| slot as usize).find(|slot| self.records[*slot].0 == *flow) {
            Some(slot) => self.records[slot].1.merge(*usage),
            None if end == MAX_RECORDS => return false,
            None => {
                self.index[place].force(hash, end as u32);
                self.records.push(Record(*flow, *usage));
            }
        }
        true
    }

    #[cold]
    fn grow(&mut self) {
        let buckets = (4 * self.index.len()).max(FIRST_BUCKETS);
        self.index =
            vec![SignatureBucket::default(); buckets.min(MAX_RECORDS.next_power_of_two() / 2)];
        for (slot, Record(flow, _)) in (0..).zip(&self.records) {
            let hash = self.hasher.hash_one(flow);
            let place = self.place(hash);
            self.index[place].force(hash, slot);
        }
    }

    /// Leaves it empty, with the memory that it has.
    pub fn drain(&mut self) -> impl Iterator<Item = (Flow, Usage)> {
        if !self.records.is_empty() {
            self.index.fill(SignatureBucket::default());
        }
        self.records.drain(..).map(|Record(flow, usage)| (flow, usage))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn counts_as_a_plain_map_does_up_to_its_limit() {
        let (mut rng, mut tally) = (fastrand::Rng::with_seed(2), Tally::default());
        for (flows, batches) in [(10, 100), (60_000, 5000), (u32::MAX, 3200)] {
            let (mut plain, mut lost) = (HashMap::<Flow, u64>::new(), 0);
            for _ in 0..batches {
                let mut packet = || {
                    let flow = Flow::new([rng.u32(..flows), 1], [2, 3], 17, 0, [1, 2]);
                    (flow, Usage { packets: 1, bytes: 60, first: 0, last: 0, tcp_flags: 0 })
                };
                let packets = Vec::from_iter((0..LANES).map(|_| packet()));
                packets.iter().for_each(|(flow, _)| *plain.entry(*flow).or_default() += 1);
                lost += tally.add(&packets);
            }
            assert!(tally.len() <= MAX_RECORDS.min(plain.len() * 101 / 100));
            tally.drain().for_each(|(flow, usage)| *plain.get_mut(&flow).unwrap() -= usage.packets);
            assert_eq!(plain.values().sum::<u64>(), lost);
            assert_eq!(lost > 0, plain.len() > MAX_RECORDS);
        }
    }
}
