//! One bucket of an index from hashes to the slots of a dense array.
//!
//! A lookup is split in steps, between which a batch prefetches: choose the bucket by the hash's low
//! half, guess the slot by a signature from its high half, and compare the item.

use zerocopy::FromBytes;

/// Each word has a signature in its high bits and a slot in the others. An empty word is zero, and no
/// signature is.
#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C, align(32))]
pub struct SignatureBucket([u32; 8]);

impl SignatureBucket {
    pub const MAX_SLOTS: usize = 1 << 21;
    /// An index should grow once its buckets have this many items on average. One item in 500 then
    /// finds its bucket full.
    pub const LOAD: usize = 3;

    const SLOT: u32 = Self::MAX_SLOTS as u32 - 1;

    #[inline(always)]
    fn signature(hash: u64) -> u32 {
        ((hash >> 32) as u32 & !Self::SLOT).max(Self::SLOT + 1)
    }

    /// One of the [`Self::slots`], found without a branch for each word.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> Option<u32> {
        let words = self.0.map(|word| word ^ Self::signature(hash));
        Some(words.into_iter().fold(u32::MAX, u32::min)).filter(|least| *least <= Self::SLOT)
    }

    /// The slots whose items may have this hash.
    pub fn slots(&self, hash: u64) -> impl Iterator<Item = u32> + use<> {
        self.0.map(|word| word ^ Self::signature(hash)).into_iter().filter(|it| *it <= Self::SLOT)
    }

    /// False if the bucket is full.
    pub fn insert(&mut self, hash: u64, slot: u32) -> bool {
        self.swap(0, Self::signature(hash) | slot)
    }

    /// Pushes another item out if the bucket is full.
    pub fn force(&mut self, hash: u64, slot: u32) {
        if !self.insert(hash, slot) {
            self.0[slot as usize % self.0.len()] = Self::signature(hash) | slot;
        }
    }

    pub fn remove(&mut self, hash: u64, slot: u32) {
        self.swap(Self::signature(hash) | slot, 0);
    }

    fn swap(&mut self, old: u32, new: u32) -> bool {
        self.0.iter_mut().find(|word| **word == old).map(|word| *word = new).is_some()
    }
}
