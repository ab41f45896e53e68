//! Policing of what a port receives.

use packet::{Batch, DropReason, Drops};
use token_bucket::TokenBucket;

use super::Policing;

pub struct Ingress {
    /// For bits and for packets.
    buckets: [Option<TokenBucket>; 2],
}

impl Ingress {
    /// `None` if nothing is limited.
    pub fn new(Policing { bits, packets }: Policing) -> Option<Self> {
        bits.or(packets).map(|_| Self {
            buckets: [bits, packets]
                .map(|rate| rate.map(|it| TokenBucket::full(it.per_second, it.burst))),
        })
    }

    /// Removes the packets that exceed a rate. One that is yet to be segmented counts as its segments.
    pub fn police(&mut self, batch: &mut Batch, now: u64, drops: &mut Drops) {
        self.buckets.iter_mut().flatten().for_each(|bucket| bucket.refill(now));
        batch.retain(|packet| {
            let (frames, bytes) = packet.wire_totals();
            let costs = [8 * bytes as u64, frames as u64];
            let conforms = self
                .buckets
                .iter()
                .zip(costs)
                .all(|(bucket, cost)| bucket.is_none_or(|it| it.affords(cost)));
            for (bucket, cost) in self.buckets.iter_mut().zip(costs).filter(|_| conforms) {
                bucket.iter_mut().for_each(|bucket| bucket.spend(cost));
            }
            if !conforms {
                drops.keep(DropReason::Policer, packet.data());
            }
            conforms
        });
    }
}
