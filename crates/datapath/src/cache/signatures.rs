//! A hash table from signatures to megaflows. The SMC is one, and the subtables share another.
//!
//! What it returns is only a candidate: the megaflow itself says whether it matches.

use megaflow::{FlowId, MAX_FLOWS};

use crate::compare::{Bucket, Compare, SIGNATURE_BITS, Scalar, WAYS};
use crate::memory::LazyArray;

pub(crate) struct Signatures {
    buckets: LazyArray<Bucket>,
}

#[inline(always)]
fn signature(hash: u64) -> u32 {
    ((hash >> 32) as u32 & SIGNATURE_BITS).max(MAX_FLOWS as u32)
}

/// The bits of a hash that a table uses: its signature, and those that choose its bucket. No table
/// has more buckets than there are flows.
#[derive(Clone, Copy, Default)]
pub(crate) struct ShortHash(u32);

impl ShortHash {
    pub fn new(hash: u64) -> Self {
        Self((hash >> 32) as u32 & SIGNATURE_BITS | hash as u32 & !SIGNATURE_BITS)
    }

    /// A hash that finds the same slots.
    pub fn widen(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}

/// The slots of one bucket that have the signature asked for.
pub(crate) struct Candidates<'a> {
    bucket: &'a Bucket,
    ways: u8,
}

impl Iterator for Candidates<'_> {
    type Item = FlowId;

    #[inline(always)]
    fn next(&mut self) -> Option<FlowId> {
        let slot = self.bucket.0.get(self.ways.trailing_zeros() as usize)?;
        self.ways &= self.ways - 1;
        Some(FlowId(slot & !SIGNATURE_BITS))
    }
}

impl Signatures {
    pub fn new(slots: usize) -> Self {
        let buckets = slots.div_ceil(WAYS).next_power_of_two().min(MAX_FLOWS);
        Self { buckets: LazyArray::sparse(buckets) }
    }

    pub fn warm(&mut self) -> bool {
        self.buckets.warm(usize::MAX)
    }

    #[inline(always)]
    fn place(&self, hash: u64) -> usize {
        hash as usize & (self.buckets.len() - 1)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        packet::prefetch(&self.buckets[self.place(hash)]);
    }

    #[inline(always)]
    pub fn candidates(&self, compare: impl Compare, hash: u64) -> Candidates<'_> {
        let bucket = &self.buckets[self.place(hash)];
        Candidates { bucket, ways: compare.find(bucket, signature(hash)) }
    }

    /// Whether the bucket has a free slot and fewer than `limit` flows with this signature.
    pub fn has_room(&self, hash: u64, limit: u32) -> bool {
        let bucket = &self.buckets[self.place(hash)];
        Scalar.find(bucket, 0) != 0 && Scalar.find(bucket, signature(hash)).count_ones() < limit
    }

    /// Takes a free slot, which [`Self::has_room`] has promised.
    pub fn add(&mut self, hash: u64, flow: FlowId) {
        self.swap(hash, 0, signature(hash) | flow.0);
    }

    pub fn remove(&mut self, hash: u64, flow: FlowId) {
        self.swap(hash, signature(hash) | flow.0, 0);
    }

    fn swap(&mut self, hash: u64, old: u32, new: u32) {
        let place = self.place(hash);
        if let Some(slot) = self.buckets[place].0.iter_mut().find(|slot| **slot == old) {
            *slot = new;
        }
    }

    /// Makes `flow` the one candidate for `hash`. In a full bucket, `random` picks the loser.
    #[inline(always)]
    pub fn replace(&mut self, compare: impl Compare, hash: u64, flow: FlowId, random: u8) {
        let place = self.place(hash);
        let bucket = &mut self.buckets[place];
        let (same, free) = (compare.find(bucket, signature(hash)), compare.find(bucket, 0));
        let way = match (same, free) {
            (0, 0) => random.into(),
            (0, ways) | (ways, _) => ways.trailing_zeros(),
        };
        bucket.0[way as usize % WAYS] = signature(hash) | flow.0;
    }
}
