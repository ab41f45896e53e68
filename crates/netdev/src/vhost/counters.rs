//! What one virtqueue has carried, by size and by kind of address.

use std::collections::BTreeMap;

use packet::Packet;
use serde::{Deserialize, Serialize};

const SIZES: [&str; 7] = [
    "1_to_64",
    "65_to_127",
    "128_to_255",
    "256_to_511",
    "512_to_1023",
    "1024_to_1522",
    "1523_to_max",
];

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Counters {
    sizes: [u64; SIZES.len()],
    bytes: u64,
    multicast: u64,
    broadcast: u64,
}

impl Counters {
    #[inline(always)]
    pub fn count(&mut self, packet: &Packet) {
        let class = match packet.len() {
            ..=64 => 0,
            len @ ..=1522 => len.ilog2() as usize - 5,
            _ => 6,
        };
        self.sizes[class] += 1;
        self.bytes += packet.len() as u64;
        match packet.data() {
            [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, ..] => self.broadcast += 1,
            [first, ..] if first & 1 != 0 => self.multicast += 1,
            _ => {}
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.sizes.iter_mut().zip(other.sizes).for_each(|(own, other)| *own += other);
        self.bytes += other.bytes;
        self.multicast += other.multicast;
        self.broadcast += other.broadcast;
    }

    pub fn packets(&self) -> u64 {
        self.sizes.iter().sum()
    }

    /// Adds these, of queue `queue` in direction `way`, to a port's `statistics`.
    pub fn report(&self, way: &str, queue: usize, statistics: &mut BTreeMap<String, u64>) {
        let kinds = [("multicast", self.multicast), ("broadcast", self.broadcast)];
        for (class, count) in SIZES.into_iter().zip(self.sizes).chain(kinds) {
            *statistics.entry(format!("{way}_{class}_packets")).or_default() += count;
        }
        statistics.insert(format!("{way}_q{queue}_good_packets"), self.packets());
        statistics.insert(format!("{way}_q{queue}_good_bytes"), self.bytes);
    }
}
