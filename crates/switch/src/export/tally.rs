//! One thread's counts for NetFlow, between two collections.

use megaflow::{LANES, Lanes, Millis, SignatureBucket, fold};
use packet::Packet;
use protocols::export::Usage;
use protocols::export::netflow::Flow;
use zerocopy::FromZeros;

use super::usage::{Datagram, measure_any};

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
    seeds: Seeds,
    scratch: Option<Box<[Seen; LANES]>>,
}

/// Random, since senders choose the flows.
struct Seeds([u64; 3]);

impl Default for Seeds {
    fn default() -> Self {
        let random = ahash::RandomState::new();
        Self([0, 1, 2].map(|index| random.hash_one(index) | 1))
    }
}

/// A packet of the present batch.
#[derive(FromZeros)]
struct Seen {
    datagram: Datagram,
    hash: u64,
    /// The record that it probably belongs to.
    guess: usize,
}

impl Tally {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    #[inline(always)]
    fn place(&self, hash: u64) -> usize {
        hash as usize & (self.index.len() - 1)
    }

    #[inline(always)]
    fn hash(&self, flow: &Flow) -> u64 {
        let ([a, b], [x, y, z]) = (flow.hashed_words(), self.seeds.0);
        fold(fold(a ^ x, b ^ y), z)
    }

    /// Counts the packets in `lanes`, and returns for how many it had no room. Each round over them
    /// starts loading what the next reads.
    #[inline]
    pub fn add(
        &mut self,
        packets: &[Packet],
        lanes: Lanes,
        interfaces: [u16; 2],
        now: Millis,
    ) -> u64 {
        if self.records.len() >= SignatureBucket::LOAD * self.index.len() {
            self.grow();
        }
        let mut seen = self.scratch.take().unwrap_or_else(|| Box::new(FromZeros::new_zeroed()));
        let (mut count, mut lost) = (0, 0);
        for packet in lanes.map(|lane| &packets[lane]) {
            let Some(datagram) = Datagram::of(packet, interfaces) else {
                lost += u64::from(!self.add_any(packet, interfaces, now));
                continue;
            };
            let hash = self.hash(&datagram.flow);
            packet::prefetch(&self.index[self.place(hash)]);
            seen[count % LANES] = Seen { datagram, hash, guess: 0 };
            count += 1;
        }
        for Seen { hash, guess, .. } in &mut seen[..count] {
            *guess = self.index[self.place(*hash)].guess(*hash).unwrap_or(0) as usize;
            self.records.get(*guess).into_iter().for_each(packet::prefetch);
        }
        for Seen { datagram, hash, guess } in &seen[..count] {
            match self.records.get_mut(*guess) {
                // As `Usage::merge`, less what one packet of the present cannot change.
                Some(Record(known, total)) if *known == datagram.flow => {
                    total.packets += 1;
                    total.bytes += u64::from(datagram.bytes);
                    total.last = total.last.max(now);
                    total.tcp_flags |= datagram.tcp_flags;
                }
                _ => {
                    let usage = datagram.usage(now);
                    lost += u64::from(!self.search_or_open(*hash, &datagram.flow, &usage));
                }
            }
        }
        self.scratch = Some(seen);
        lost
    }

    #[inline(never)]
    fn add_any(&mut self, packet: &Packet, interfaces: [u16; 2], now: Millis) -> bool {
        measure_any(packet, interfaces, now)
            .is_none_or(|(flow, usage)| self.search_or_open(self.hash(&flow), &flow, &usage))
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
            let hash = self.hash(flow);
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

    /// One flow in eight is ICMP, which takes the general way.
    fn packet(flow: u32) -> Packet {
        let link = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
        let (ip, mut frame) = (link.ipv4(flow.to_be_bytes(), [10, 0, 0, 2], 64), Vec::new());
        match flow % 8 {
            0 => ip.icmpv4_echo_request(1, 2).write(&mut frame, &[]).unwrap(),
            _ => ip.udp(1, 2).write(&mut frame, &[]).unwrap(),
        }
        Packet::from_slice(&frame).unwrap()
    }

    #[test]
    fn counts_as_a_plain_map_does_up_to_its_limit() {
        let (mut rng, mut tally) = (fastrand::Rng::with_seed(2), Tally::default());
        for (flows, batches) in [(10, 100), (60_000, 5000), (u32::MAX, 3200)] {
            let (mut plain, mut lost) = (HashMap::<Flow, u64>::new(), 0);
            for _ in 0..batches {
                let packets = Vec::from_iter((0..LANES).map(|_| packet(rng.u32(..flows))));
                for packet in &packets {
                    *plain.entry(measure_any(packet, [1, 2], 0).unwrap().0).or_default() += 1;
                }
                lost += tally.add(&packets, Lanes::first(LANES), [1, 2], 0);
            }
            assert!(tally.len() <= MAX_RECORDS.min(plain.len() * 101 / 100));
            tally.drain().for_each(|(flow, usage)| *plain.get_mut(&flow).unwrap() -= usage.packets);
            assert_eq!(plain.values().sum::<u64>(), lost);
            assert_eq!(lost > 0, plain.len() > MAX_RECORDS);
        }
    }
}
