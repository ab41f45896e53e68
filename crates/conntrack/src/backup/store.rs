//! Where each slot's record lies.
//!
//! The memory is divided into blocks. A block has the records of [`BLOCK_SLOTS`] slots, and then
//! their extensions. Most connections need no extension, so those pages are never touched.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::record::{self, EXTENSION_WORDS, Extension, RECORD_WORDS, Record, Seed};
use crate::connection::Connection;
use crate::table::MAX_SLOTS;

pub const BLOCK_SLOTS: u32 = 1024;
pub const BLOCK_WORDS: usize = BLOCK_SLOTS as usize * (RECORD_WORDS + EXTENSION_WORDS);
/// Enough for the largest table.
pub const MAX_BLOCKS: u32 = MAX_SLOTS / BLOCK_SLOTS;
/// Where a block's extensions start.
const EXTENSIONS: usize = BLOCK_SLOTS as usize * RECORD_WORDS;

pub struct Backup {
    memory: Arc<dyn AsRef<[AtomicU64]> + Send + Sync>,
    /// How many blocks may be touched. Connections in higher slots have no record.
    blocks: AtomicU32,
    seed: Seed,
}

impl Backup {
    /// `memory` must be zero. None of it is used until [`Self::extend`].
    pub fn new(memory: Arc<dyn AsRef<[AtomicU64]> + Send + Sync>, seed: Seed) -> Self {
        Self { memory, blocks: 0.into(), seed }
    }

    pub fn blocks(&self) -> u32 {
        self.blocks.load(Acquire)
    }

    /// Lets it use that many blocks. The new ones must be zero.
    pub fn extend(&self, blocks: u32) {
        self.blocks.fetch_max(blocks, Release);
    }

    pub(super) fn confine(&self, blocks: u32) {
        self.blocks.fetch_min(blocks, Release);
    }

    /// The slot's record and its extension.
    #[inline]
    fn place(&self, slot: u32) -> Option<(&[AtomicU64; RECORD_WORDS], &[AtomicU64])> {
        let (block, index) = (slot / BLOCK_SLOTS, (slot % BLOCK_SLOTS) as usize);
        let blocks = (*self.memory).as_ref().as_chunks::<BLOCK_WORDS>().0;
        let words = blocks.get(block as usize).filter(|_| block < self.blocks())?;
        let (records, extensions) = words.split_at(EXTENSIONS);
        Some((&records.as_chunks().0[index], &extensions.as_chunks::<EXTENSION_WORDS>().0[index]))
    }

    /// The slot must be locked.
    ///
    /// The process may be killed between any two stores. The first word goes last, and has the stage
    /// and the checksum. So a new record appears whole, and a change of stage is one store.
    #[inline(never)]
    pub(crate) fn write(&self, slot: u32, connection: &Connection) {
        let Some((words, extension_words)) = self.place(slot) else { return };
        // Slots are mostly taken in order, and unlocking waits for a store that misses the cache.
        packet::prefetch_address(words.as_ptr().wrapping_add(RECORD_WORDS).cast());
        let store = |words: &[AtomicU64], values: &[u64]| {
            words.iter().zip(values).for_each(|(word, value)| word.store(*value, Relaxed));
        };
        let (record, extension) = record::encode(connection, self.seed);
        if let Some(extension) = &extension {
            store(extension_words, extension);
        }
        store(&words[1..], &record[1..]);
        words[0].store(record[0], Release);
    }

    /// The slot must be locked.
    #[inline(never)]
    pub(crate) fn erase(&self, slot: u32) {
        if let Some((words, _)) = self.place(slot) {
            words[0].store(0, Release);
        }
    }
}

/// The records that are in use.
pub(super) fn records(block: &[u64; BLOCK_WORDS]) -> impl Iterator<Item = (&Record, &Extension)> {
    let (records, extensions) = block.split_at(EXTENSIONS);
    let all = records.as_chunks().0.iter().zip(extensions.as_chunks().0);
    all.filter(|(record, _): &(&Record, _)| record[0] != 0)
}
