//! One shard's map from hashes to slots. Any thread reads it without a lock while one changes it.
//!
//! An entry never moves, so a reader cannot miss it. Growing copies the entries to a new level and
//! leaves the old one for readers that are still in it, which at most doubles the memory.
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
#[cfg(not(loom))]
use std::sync::atomic::{AtomicU64, AtomicUsize};

#[cfg(loom)]
use crate::sync::{AtomicU64, AtomicUsize};

const WAYS: usize = 7;
/// The average number of entries in a bucket at which the index grows.
const LOAD: usize = 5;
const FIRST_BUCKETS: usize = 16;
const LEVELS: usize = 16;
const EMPTY: u64 = 0;

#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    /// The hash in the high half, and one more than the slot in the low half.
    entries: [AtomicU64; WAYS],
    /// How many entries found this bucket full and went on to the next.
    passed: AtomicU64,
}

#[derive(Default)]
pub(super) struct Index {
    level: AtomicUsize,
    levels: [OnceLock<Box<[Bucket]>>; LEVELS],
}

/// Proof of being an index's only writer. It lives under the shard's lock.
#[derive(Default)]
pub(super) struct Writer {
    pub len: usize,
}

fn entry(hash: u32, slot: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(slot + 1)
}

/// The buckets in the order in which an entry tries them.
#[inline(always)]
fn probes(buckets: &[Bucket], hash: u32) -> impl Iterator<Item = &Bucket> {
    (0..buckets.len()).map(move |step| &buckets[(hash as usize + step) & (buckets.len() - 1)])
}

fn entries(buckets: &[Bucket]) -> impl Iterator<Item = u64> {
    let ways = buckets.iter().flat_map(|bucket| &bucket.entries);
    ways.map(|way| way.load(Relaxed)).filter(|entry| *entry != EMPTY)
}

fn place(buckets: &[Bucket], entry: u64) {
    for bucket in probes(buckets, (entry >> 32) as u32) {
        match bucket.entries.iter().find(|way| way.load(Relaxed) == EMPTY) {
            Some(way) => return way.store(entry, Release),
            None => bucket.passed.store(bucket.passed.load(Relaxed) + 1, Release),
        }
    }
}

impl Index {
    #[inline(always)]
    fn buckets(&self) -> &[Bucket] {
        self.levels[self.level.load(Acquire) % LEVELS].get().map_or(&[], |buckets| buckets)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        if let Some(bucket) = probes(self.buckets(), hash).next() {
            packet::prefetch(bucket);
        }
    }

    /// Offers `accept` the slots that were entered under `hash`, until it takes one.
    #[inline(always)]
    pub fn find<T>(&self, hash: u32, mut accept: impl FnMut(u32) -> Option<T>) -> Option<T> {
        for bucket in probes(self.buckets(), hash) {
            // Without a branch for each way, which the processor could not predict.
            let mut ways = (bucket.entries.iter().enumerate()).fold(0u32, |ways, (way, entry)| {
                ways | u32::from((entry.load(Relaxed) >> 32) as u32 == hash) << way
            });
            while let Some(entry) = bucket.entries.get(ways.trailing_zeros() as usize) {
                let slot = halves(entry.load(Acquire)).1.checked_sub(1);
                if let Some(found) = slot.and_then(&mut accept) {
                    return Some(found);
                }
                ways &= ways - 1;
            }
            if bucket.passed.load(Acquire) == 0 {
                break;
            }
        }
        None
    }

    pub fn insert(&self, writer: &mut Writer, hash: u32, slot: u32) {
        if writer.len >= LOAD * self.buckets().len() {
            self.grow();
        }
        place(self.buckets(), entry(hash, slot));
        writer.len += 1;
    }

    pub fn remove(&self, writer: &mut Writer, hash: u32, slot: u32) {
        let wanted = entry(hash, slot);
        for bucket in probes(self.buckets(), hash) {
            if let Some(way) = bucket.entries.iter().find(|way| way.load(Relaxed) == wanted) {
                way.store(EMPTY, Release);
                writer.len -= 1;
                return;
            }
            bucket.passed.store(bucket.passed.load(Relaxed) - 1, Release);
        }
    }

    /// Whether a much smaller index would do.
    pub fn is_sparse(&self, writer: &Writer) -> bool {
        self.buckets().len() > 8 * FIRST_BUCKETS.max(writer.len / LOAD)
    }

    /// Makes it as small as its entries allow, and returns what it was.
    pub fn rebuild(&mut self, writer: &mut Writer) -> Self {
        let old = std::mem::take(self);
        writer.len = 0;
        for entry in entries(old.buckets()) {
            let (hash, slot_plus_one) = halves(entry);
            self.insert(writer, hash, slot_plus_one - 1);
        }
        old
    }

    pub fn memory(&self) -> usize {
        self.levels.iter().filter_map(OnceLock::get).map(|level| size_of_val(&**level)).sum()
    }

    #[cold]
    fn grow(&self) {
        let old = self.buckets();
        let level = self.level.load(Relaxed) + usize::from(!old.is_empty());
        let new: Box<[Bucket]> = (0..FIRST_BUCKETS << level).map(|_| Bucket::default()).collect();
        entries(old).for_each(|entry| place(&new, entry));
        self.levels[level].get_or_init(|| new);
        self.level.store(level, Release);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_list() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (index, mut writer, mut plain) = (Index::default(), Writer::default(), Vec::new());
        for slot in 0..4000 {
            // Few hashes, close together, so that buckets overflow.
            let hash = rng.u32(..150) * 3;
            if rng.u8(..3) == 0 && !plain.is_empty() {
                let (hash, slot) = plain.swap_remove(rng.usize(..plain.len()));
                index.remove(&mut writer, hash, slot);
            } else {
                index.insert(&mut writer, hash, slot);
                plain.push((hash, slot));
            }
            let mut found = Vec::new();
            index.find(hash, |slot| {
                found.push((hash, slot));
                None::<()>
            });
            let mut expected: Vec<_> = plain.iter().copied().filter(|e| e.0 == hash).collect();
            found.sort_unstable();
            expected.sort_unstable();
            assert_eq!((found, writer.len), (expected, plain.len()));
        }
    }
}

/// An entry's hash, and its slot's number plus one, which is zero if the entry is empty.
#[inline]
fn halves(entry: u64) -> (u32, u32) {
    ((entry >> 32) as u32, (entry & 0xffff_ffff) as u32)
}
