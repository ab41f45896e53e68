//! The exact-match cache: whole keys, one line each.

use flow::Key;
use megaflow::FlowId;
use zerocopy::{FromBytes, FromZeros};

use super::store::Store;
use crate::compare::Compare;
use crate::key::{Core, PacketKey};
use crate::memory::FixedArray;

const ENTRIES: usize = 1 << 14;

#[derive(Clone, Copy, FromBytes)]
#[repr(C, align(64))]
struct Entry {
    key: Core,
    flow: FlowId,
    generation: u16,
}

pub(crate) struct Emc(FixedArray<Entry, ENTRIES>);

impl Emc {
    pub fn new() -> Self {
        Self(FixedArray::sparse())
    }

    pub fn warm(&mut self) -> bool {
        self.0.warm(ENTRIES)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        packet::prefetch(&self.0[hash as usize % ENTRIES]);
    }

    /// An entry holds no extension: the megaflow checks the part of it that matters.
    #[inline(always)]
    pub fn lookup(
        &self,
        compare: impl Compare,
        store: &Store,
        key: &Key,
        hash: u64,
    ) -> Option<FlowId> {
        let entry = &self.0[hash as usize % ENTRIES];
        (compare.equal(&entry.key, key.core())
            && store.flow(entry.flow).generation == entry.generation
            && (!key.is_extended() || store.matches_extension(entry.flow, key)))
        .then_some(entry.flow)
    }

    #[inline]
    pub fn is_taken(&self, store: &Store, hash: u64) -> bool {
        let entry = &self.0[hash as usize % ENTRIES];
        store.flow(entry.flow).generation == entry.generation
    }

    #[inline]
    pub fn insert(&mut self, store: &Store, key: &Key, hash: u64, flow: FlowId) {
        self.0[hash as usize % ENTRIES] =
            Entry { key: *key.core(), flow, generation: store.flow(flow).generation };
    }

    pub fn clear(&mut self) {
        self.0.fill(Entry::new_zeroed());
    }
}
