//! The back end of a poll-mode thread's flow table, with the calls that packets make on it.

use std::collections::BTreeMap;

use flow::Key;
use megaflow::{Backend, Counts, FlowId, LANES, Lanes, MemoryBackend, NewFlow, StoredFlow};
use packet::Packet;

use crate::action_list::{ActionLists, Compiled};
use crate::cache::{Cache, Hits, Levels, Lookups};
use crate::implementation::Implementation;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BackendKind {
    /// The EMC, the SMC and the classifier.
    #[default]
    Caches,
    /// A [`MemoryBackend`], which is far too slow for anything but tests.
    Memory,
}

/// Packets come in batches, and the kind is tested once for each.
#[expect(clippy::large_enum_variant, reason = "a box would cost every hit a load")]
pub(crate) enum ThreadBackend {
    Caches(Cache),
    Memory(Memory),
}

/// A [`MemoryBackend`] holds plain actions, so their compiled form is kept beside it.
#[derive(Default)]
pub(crate) struct Memory {
    flows: MemoryBackend,
    lists: ActionLists,
    compiled: BTreeMap<FlowId, Compiled>,
}

impl ThreadBackend {
    pub fn new(kind: BackendKind) -> Self {
        match kind {
            BackendKind::Caches => Self::Caches(Cache::new(0)),
            BackendKind::Memory => Self::Memory(Memory::default()),
        }
    }

    /// For the figures and the tuning that only the caches have.
    #[inline]
    pub fn cache(&self) -> Option<&Cache> {
        if let Self::Caches(cache) = self { Some(cache) } else { None }
    }

    #[inline]
    pub fn cache_mut(&mut self) -> Option<&mut Cache> {
        if let Self::Caches(cache) = self { Some(cache) } else { None }
    }

    #[inline(always)]
    pub fn lists(&self) -> &ActionLists {
        match self {
            Self::Caches(cache) => cache.lists(),
            Self::Memory(memory) => &memory.lists,
        }
    }

    pub fn compiled(&self, id: FlowId) -> Compiled {
        match self {
            Self::Caches(cache) => cache.compiled(id),
            Self::Memory(memory) => memory.compiled[&id],
        }
    }

    /// See [`Cache::lookup`].
    #[inline]
    pub fn lookup(
        &mut self,
        implementation: Implementation,
        levels: Levels,
        batch: &mut Lookups,
        lanes: Lanes,
        hits: &mut Hits,
    ) -> Lanes {
        match self {
            Self::Caches(cache) => cache.lookup(implementation, levels, batch, lanes, hits),
            Self::Memory(memory) => memory.lookup(batch, lanes, hits),
        }
    }

    /// Whether one flow matches `key`.
    #[inline]
    pub fn matches(&self, id: FlowId, key: &Key) -> bool {
        match self {
            Self::Caches(cache) => cache.matches(id, key),
            Self::Memory(memory) => memory.flows.matches(id, key),
        }
    }

    /// See [`Cache::remember`].
    pub fn remember(&mut self, levels: Levels, batch: &Lookups, lane: usize) {
        if let Self::Caches(cache) = self {
            cache.remember(levels, batch, lane);
        }
    }

    /// Counts each packet towards the flow that was `found` for it, and gives it that flow's action
    /// list. Returns the bits that any of the lists has, and those that all have.
    #[inline(always)]
    pub fn count(
        &mut self,
        packets: &[Packet],
        found: &[FlowId; LANES],
        lists: &mut [u32; LANES],
    ) -> (u32, u32) {
        match self {
            Self::Caches(cache) => {
                count_each(packets, found, lists, |id, len| cache.count(id, len))
            }
            Self::Memory(memory) => memory.count(packets, found, lists),
        }
    }

    fn inner(&self) -> &dyn Backend {
        match self {
            Self::Caches(cache) => cache,
            Self::Memory(memory) => &memory.flows,
        }
    }

    fn inner_mut(&mut self) -> &mut dyn Backend {
        match self {
            Self::Caches(cache) => cache,
            Self::Memory(memory) => &mut memory.flows,
        }
    }
}

#[inline(always)]
fn count_each(
    packets: &[Packet],
    found: &[FlowId; LANES],
    lists: &mut [u32; LANES],
    mut count: impl FnMut(FlowId, usize) -> u32,
) -> (u32, u32) {
    let (mut any, mut all) = (0, u32::MAX);
    for ((packet, &id), list) in packets.iter().zip(found).zip(lists) {
        *list = count(id, packet.len());
        (any, all) = (any | *list, all & *list);
    }
    (any, all)
}

impl Memory {
    #[cold]
    fn lookup(&self, batch: &mut Lookups, lanes: Lanes, hits: &mut Hits) -> Lanes {
        let missed = lanes.those(|lane| {
            batch.found[lane] = self.flows.lookup(&batch.keys[lane]).unwrap_or(FlowId::NONE);
            batch.found[lane] == FlowId::NONE
        });
        hits.megaflow += lanes.without(missed).len();
        missed
    }

    #[cold]
    fn count(
        &mut self,
        packets: &[Packet],
        found: &[FlowId; LANES],
        lists: &mut [u32; LANES],
    ) -> (u32, u32) {
        count_each(packets, found, lists, |id, len| {
            self.flows.count(id, len);
            self.compiled[&id].list
        })
    }
}

impl Backend for ThreadBackend {
    fn put(&mut self, id: FlowId, flow: NewFlow) -> bool {
        if let Self::Memory(memory) = self {
            memory.compiled.insert(id, memory.lists.compile(flow.actions, flow.objects));
        }
        self.inner_mut().put(id, flow)
    }

    fn get(&self, id: FlowId) -> Option<StoredFlow> {
        self.inner().get(id)
    }

    fn delete(&mut self, id: FlowId) {
        self.inner_mut().delete(id);
    }

    fn flush(&mut self) {
        self.inner_mut().flush();
    }

    fn free(&mut self, id: FlowId) {
        if let Self::Memory(memory) = self
            && let Some(compiled) = memory.compiled.remove(&id)
        {
            memory.lists.release(compiled);
        }
        self.inner_mut().free(id);
    }

    fn set_limit(&mut self, limit: usize) {
        self.inner_mut().set_limit(limit);
    }

    // The next three are called for every busy flow in each sweep, and so are worth inlining.

    #[inline]
    fn take_counts(&mut self, id: FlowId) -> Counts {
        match self {
            Self::Caches(cache) => cache.take_counts(id),
            Self::Memory(memory) => memory.flows.take_counts(id),
        }
    }

    #[inline]
    fn has_counts(&self, id: FlowId) -> bool {
        match self {
            Self::Caches(cache) => cache.has_counts(id),
            Self::Memory(memory) => memory.flows.has_counts(id),
        }
    }

    #[inline]
    fn prefetch_counts(&self, id: FlowId) {
        self.cache().into_iter().for_each(|cache| cache.prefetch_counts(id));
    }

    fn take_hit_flows(&mut self, ids: &mut Vec<FlowId>) {
        self.inner_mut().take_hit_flows(ids);
    }

    fn hit_flow_count(&self) -> usize {
        self.inner().hit_flow_count()
    }
}

#[cfg(test)]
mod tests;
