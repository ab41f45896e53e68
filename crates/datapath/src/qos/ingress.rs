//! Policing of what a port receives.

use packet::{Batch, DropReason, Drops};
use token_bucket::{Demand, Limiter, Shared, TokenBucket};

use super::{Policing, wire_size};

pub struct Ingress(Shared<Buckets>);

/// For bits and for packets.
struct Buckets([Option<TokenBucket>; 2]);

impl Ingress {
    /// `None` if nothing is limited.
    pub fn new(Policing { bits, packets }: Policing) -> Option<Self> {
        let buckets =
            [bits, packets].map(|rate| rate.map(|it| TokenBucket::full(it.per_second, it.burst)));
        bits.or(packets).map(|_| Self(Shared::new(Buckets(buckets))))
    }

    /// Removes the packets that exceed a rate. One that is yet to be segmented counts as its segments.
    pub fn police(&self, batch: &mut Batch, now: u64, drops: &mut Drops) {
        self.0.charge(now, batch, wire_size, |buckets, batch| buckets.police(batch, drops));
    }
}

impl Limiter for Buckets {
    fn buckets(&mut self, batch: Demand) -> impl Iterator<Item = (&mut TokenBucket, u64)> {
        let all = self.0.iter_mut().zip([8 * batch.bytes, batch.packets]);
        all.filter_map(|(bucket, cost)| Some((bucket.as_mut()?, cost)))
    }

    fn copy_without_counts(&self) -> Self {
        Self(self.0)
    }

    fn add_counts(&mut self, _: &Self) {}
}

impl Buckets {
    fn police(&mut self, batch: &mut Batch, drops: &mut Drops) {
        batch.retain(|packet| {
            let (frames, bytes) = packet.wire_totals();
            let size = Demand { packets: frames as u64, bytes: bytes as u64 };
            let conforms = self.buckets(size).all(|(bucket, cost)| bucket.affords(cost));
            if conforms {
                self.buckets(size).for_each(|(bucket, cost)| bucket.spend(cost));
            } else {
                drops.keep(DropReason::Policer, packet.data());
            }
            conforms
        });
    }
}
