//! Where entries live: a dense array of them, and an index of signatures that grows with it.

use std::ops::Range;

use flow::Key;
use megaflow::SignatureBucket;
use zerocopy::FromZeros;

use super::entry::{Entry, Headers, Identity, Overflow, Whole, headers_of};
use crate::key::Hasher;
use crate::memory::{FixedArray, LazyArray};

/// A million connections, in both directions.
const MAX_ENTRIES: usize = SignatureBucket::MAX_SLOTS;
const FIRST_BUCKETS: usize = 1 << 13;
/// How many entries move to a new index at a time.
const REINDEX_SLICE: usize = 512;

pub(super) struct Table {
    entries: FixedArray<Entry, MAX_ENTRIES>,
    overflows: FixedArray<Overflow, MAX_ENTRIES>,
    index: LazyArray<SignatureBucket>,
    hasher: Hasher,
    /// One more than the highest slot that has been used.
    end: u32,
    free: Vec<u32>,
    /// The slots that the index has lacked since it grew. Their packets miss for that moment.
    unindexed: Range<u32>,
}

impl Table {
    pub fn new() -> Self {
        Self {
            entries: FixedArray::new(),
            overflows: FixedArray::new(),
            index: LazyArray::new(FIRST_BUCKETS),
            hasher: Hasher::random(),
            end: 0,
            free: Vec::new(),
            unindexed: 0..0,
        }
    }

    pub fn len(&self) -> usize {
        self.end as usize - self.free.len()
    }

    pub fn slots(&self) -> Range<u32> {
        0..self.end
    }

    #[inline(always)]
    pub fn get(&self, slot: u32) -> Whole<'_> {
        let index = slot as usize % MAX_ENTRIES;
        Whole { entry: &self.entries[index], overflow: &self.overflows[index] }
    }

    #[inline(always)]
    pub fn entry_mut(&mut self, slot: u32) -> &mut Entry {
        &mut self.entries[slot as usize % MAX_ENTRIES]
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> u64 {
        self.hash_parts(&Identity::of(key), headers_of(key))
    }

    #[inline(always)]
    fn hash_parts(&self, identity: &Identity, headers: Option<&Headers>) -> u64 {
        let [a, b, c, d, e] = identity.0;
        self.hasher.hash_words(&[a, b, c, d, e, 0], headers.map_or(&[], |words| words))
    }

    fn hash_of_slot(&self, slot: u32) -> u64 {
        let whole = self.get(slot);
        self.hash_parts(&whole.entry.identity, whole.headers())
    }

    #[inline(always)]
    fn place(&self, hash: u64) -> usize {
        hash as usize & (self.index.len() - 1)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        packet::prefetch(&self.index[self.place(hash)]);
    }

    /// The slot that most likely has the entry with this hash.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> Option<u32> {
        self.index[self.place(hash)].guess(hash)
    }

    fn bucket_mut(&mut self, hash: u64) -> &mut SignatureBucket {
        let place = self.place(hash);
        &mut self.index[place]
    }

    /// Starts loading an entry, and with `headers` the part of its overflow that IPv6 reads.
    #[inline(always)]
    pub fn prefetch(&self, slot: u32, headers: bool) {
        let Whole { entry, overflow } = self.get(slot);
        let (entry, overflow) = (std::ptr::from_ref(entry), std::ptr::from_ref(overflow));
        let lines = |start: *const u8, count: usize| {
            (0..count).for_each(|line| packet::prefetch_address(start.wrapping_add(64 * line)));
        };
        lines(entry.cast(), 2);
        if headers {
            lines(overflow.cast(), 3);
        }
    }

    /// The slot of the entry for `key`, whose hash is `hash`.
    pub fn find(&self, hash: u64, key: &Key) -> Option<u32> {
        self.index[self.place(hash)].slots(hash).find(|slot| self.get(*slot).is_for(key))
    }

    /// Whether [`Self::insert`] may be called. If the index is growing, this takes that a step on.
    pub fn prepare(&mut self) -> bool {
        if self.unindexed.is_empty() && self.len() > SignatureBucket::LOAD * self.index.len() {
            self.index = LazyArray::new(2 * self.index.len());
            self.unindexed = self.slots();
        }
        for slot in self.unindexed.clone().take(REINDEX_SLICE) {
            self.unindexed.start += 1;
            let hash = self.hash_of_slot(slot);
            if !self.get(slot).entry.is_vacant() && !self.bucket_mut(hash).insert(hash, slot) {
                self.remove(slot);
            }
        }
        self.unindexed.is_empty()
    }

    /// Makes this the entry for `key`. False if the table or the key's bucket is full.
    pub fn insert(&mut self, key: &Key, entry: &Entry, overflow: &Overflow) -> bool {
        let hash = self.hash(key);
        let Some(slot) = self.find(hash, key).or_else(|| self.allocate(hash)) else { return false };
        *self.entry_mut(slot) = *entry;
        if entry.overflows() {
            self.overflows[slot as usize] = *overflow;
        }
        true
    }

    fn allocate(&mut self, hash: u64) -> Option<u32> {
        let slot = self.free.last().copied().unwrap_or(self.end);
        ((slot as usize) < MAX_ENTRIES && self.bucket_mut(hash).insert(hash, slot)).then(|| {
            self.end += u32::from(self.free.pop().is_none());
            slot
        })
    }

    /// The slot must not be vacant.
    pub fn remove(&mut self, slot: u32) {
        let hash = self.hash_of_slot(slot);
        self.bucket_mut(hash).remove(hash, slot);
        *self.entry_mut(slot) = Entry::new_zeroed();
        self.free.push(slot);
    }
}
