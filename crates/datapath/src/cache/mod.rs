//! The back end that poll-mode threads forward from: EMC, SMC and the megaflow classifier.
//!
//! All three lead to the same megaflows, and only the classifier is told when one goes. The EMC
//! notices by the slot's generation, and the SMC because the slot no longer matches.

mod counters;
mod emc;
mod policy;
mod signatures;
mod store;
mod subtables;
#[cfg(test)]
mod tests;

use std::cell::Cell;

use flow::{Key, slot};
use megaflow::{Backend, Counts, FlowId, LANES, Lanes, NewFlow, StoredFlow};

pub use policy::{Hits, Levels, Overrides, Policy};
pub use subtables::{MAX_CANDIDATES, MAX_SUBTABLES};

use crate::action_list::{ActionLists, Compiled};
use crate::compare::{Checked, Compare, Scalar};
use crate::implementation::Implementation;
use crate::key::{Hasher, PacketKey};
use crate::vector::Vector;
use counters::HitCounters;
use emc::Emc;
use signatures::Signatures;
use store::Store;
use subtables::{Place, Subtables};

const SMC_ENTRIES: usize = 1 << 20;

/// The keys of one batch from one port, and the megaflows found for them.
pub struct Lookups {
    pub keys: [Key; LANES],
    pub found: [FlowId; LANES],
    hashes: [u64; LANES],
}

impl Default for Lookups {
    fn default() -> Self {
        Self { keys: [Key::ZERO; LANES], found: [FlowId::NONE; LANES], hashes: [0; LANES] }
    }
}

/// What the cache knows of a flow that a hit does not read.
#[derive(Clone, Copy, Default)]
struct ColdPart {
    place: Place,
    /// See [`Compiled::samples`].
    samples: u32,
}

pub struct Cache {
    store: Store,
    /// By slot.
    cold: Vec<ColdPart>,
    counters: HitCounters,
    lists: ActionLists,
    emc: Emc,
    smc: Signatures,
    subtables: Subtables,
    hasher: Hasher,
    random: fastrand::Rng,
    epoch: u32,
}

impl Cache {
    pub fn new(flow_limit: usize) -> Self {
        Self {
            store: Store::new(),
            cold: Vec::new(),
            counters: HitCounters::default(),
            lists: ActionLists::default(),
            emc: Emc::new(),
            smc: Signatures::new(SMC_ENTRIES),
            subtables: Subtables::new(flow_limit),
            hasher: Hasher::random(),
            random: fastrand::Rng::new(),
            epoch: 0,
        }
    }

    /// A new cache takes memory in small pages, as it is used. This takes one short step towards having
    /// it on huge pages, which much traffic needs. Returns false if none was left.
    pub fn warm(&mut self) -> bool {
        self.store.warm() || self.emc.warm() || self.subtables.warm() || self.smc.warm()
    }

    pub fn subtables(&self, port: u16) -> usize {
        self.subtables.count(port)
    }

    /// How many different masks the flows have.
    pub fn mask_count(&self) -> usize {
        self.store.mask_count()
    }

    /// How many different masks the flows of one input port have.
    #[inline]
    pub fn masks_of(&self, port: u16) -> usize {
        self.store.masks_of(port)
    }

    /// For each port that has subtables, how many.
    pub fn subtable_counts(&self) -> impl Iterator<Item = usize> {
        self.subtables.counts()
    }

    /// Finds the megaflows for the keys in `lanes`, and returns the lanes that missed. With the EMC,
    /// what was found for later lanes than the first may be overwritten.
    pub fn lookup(
        &mut self,
        implementation: Implementation,
        levels: Levels,
        batch: &mut Lookups,
        lanes: Lanes,
        hits: &mut Hits,
    ) -> Lanes {
        match (implementation, Vector::detect()) {
            (Implementation::Vector, Some(vector)) => vector.run(
                self,
                batch,
                #[inline(always)]
                move |cache, batch| cache.lookup_with(vector, levels, batch, lanes, hits),
            ),
            (Implementation::Autovalidator, Some(subject)) => {
                let disagreements = &Cell::new(0);
                let missed = self.lookup_with(
                    Checked { subject, disagreements },
                    levels,
                    batch,
                    lanes,
                    hits,
                );
                hits.disagreed += disagreements.get();
                missed
            }
            _ => self.lookup_with(Scalar, levels, batch, lanes, hits),
        }
    }

    /// Each level sees only the lanes that the one before it missed. Those that a later level finds
    /// are then inserted into the earlier ones.
    #[inline(always)]
    fn lookup_with(
        &mut self,
        compare: impl Compare,
        levels: Levels,
        batch: &mut Lookups,
        lanes: Lanes,
        hits: &mut Hits,
    ) -> Lanes {
        let past_emc = if levels.emc { self.probe_emc(compare, batch, lanes) } else { lanes };
        hits.emc += lanes.without(past_emc).len();
        let Some(first) = past_emc.clone().next() else { return Lanes::NONE };

        let past_smc = if levels.smc {
            self.probe_smc(compare, !levels.emc, batch, past_emc)
        } else {
            past_emc
        };
        hits.smc += past_emc.without(past_smc).len();

        let mut missed = past_smc;
        if !past_smc.is_empty() {
            let port = batch.keys[first].get(slot::IN_PORT) as u16;
            let probes;
            (missed, probes) = self.subtables.lookup(
                compare,
                &self.store,
                port,
                &batch.keys,
                past_smc,
                &mut batch.found,
            );
            hits.megaflow += past_smc.without(missed).len();
            hits.probes += probes;
        }
        if levels.smc {
            for lane in past_smc.without(missed) {
                self.smc.replace(
                    compare,
                    batch.hashes[lane],
                    batch.found[lane],
                    self.random.u8(..),
                );
            }
        }
        if levels.emc {
            past_emc.without(missed).for_each(|lane| self.offer_emc(levels, batch, lane));
        }
        missed
    }

    /// Packets come in trains, so only the first of each run of equal keys is looked up.
    #[inline(always)]
    fn probe_emc(&self, compare: impl Compare, batch: &mut Lookups, lanes: Lanes) -> Lanes {
        let (mut leaders, mut leader) = (Lanes::NONE, &[u64::MAX; _]);
        for lane in lanes {
            let key = &batch.keys[lane];
            if key.is_extended() || !compare.equal(key.core(), leader) {
                leader = key.core();
                leaders.insert(lane);
                batch.hashes[lane] = self.hasher.hash_key(key);
                self.emc.prefetch(batch.hashes[lane]);
            }
        }
        let mut missed = Lanes::NONE;
        while let Some(lane) = leaders.next() {
            let end = leaders.clone().next().unwrap_or(LANES);
            let hash = batch.hashes[lane];
            match self.emc.lookup(compare, &self.store, &batch.keys[lane], hash) {
                Some(id) if end == lane + 1 => batch.found[lane] = id,
                Some(id) => batch.found[lane..end].fill(id),
                None => {
                    for lane in lanes.between(lane, end) {
                        batch.hashes[lane] = hash;
                        missed.insert(lane);
                    }
                }
            }
        }
        missed
    }

    #[inline(always)]
    fn probe_smc(
        &self,
        compare: impl Compare,
        needs_hashes: bool,
        batch: &mut Lookups,
        lanes: Lanes,
    ) -> Lanes {
        for lane in lanes {
            if needs_hashes {
                batch.hashes[lane] = self.hasher.hash_key(&batch.keys[lane]);
            }
            self.smc.prefetch(batch.hashes[lane]);
        }
        for lane in lanes {
            batch.found[lane] =
                self.smc.candidates(compare, batch.hashes[lane]).next().unwrap_or(FlowId::NONE);
            packet::prefetch(self.store.flow(batch.found[lane]));
        }
        let mut missed = Lanes::NONE;
        for lane in lanes {
            if !self.store.matches(compare, batch.found[lane], &batch.keys[lane]) {
                missed.insert(lane);
            }
        }
        missed
    }

    #[inline]
    fn offer_emc(&mut self, levels: Levels, batch: &Lookups, lane: usize) {
        let hash = batch.hashes[lane];
        let vacant = levels.emc_fills_vacancies && !self.emc.is_taken(&self.store, hash);
        if vacant || self.random.u32(..levels.emc_inv_prob.max(1)) == 0 {
            self.emc.insert(&self.store, &batch.keys[lane], hash, batch.found[lane]);
        }
    }

    /// Offers the EMC and the SMC the megaflow that was installed for a lane that missed.
    pub fn remember(&mut self, levels: Levels, batch: &Lookups, lane: usize) {
        if levels.smc {
            self.smc.replace(Scalar, batch.hashes[lane], batch.found[lane], self.random.u8(..));
        }
        if levels.emc {
            self.offer_emc(levels, batch, lane);
        }
    }

    /// Counts a packet, and returns the word of its flow's action list.
    #[inline(always)]
    pub(crate) fn count(&mut self, id: FlowId, len: usize) -> u32 {
        let flow = self.store.flow_mut(id);
        let list = flow.list;
        self.counters.count(id, &mut flow.counts, len);
        list
    }

    #[inline]
    pub(crate) fn matches(&self, id: FlowId, key: &Key) -> bool {
        self.store.matches(Scalar, id, key)
    }

    /// Whether packets match the flow in a slot.
    pub(crate) fn holds(&self, id: FlowId) -> bool {
        self.store.holds(id)
    }

    /// Changes when the flow in a slot is deleted, and does not repeat within an [epoch](Self::epoch).
    #[inline(always)]
    pub(crate) fn generation(&self, id: FlowId) -> u16 {
        self.store.flow(id).generation
    }

    #[inline]
    pub(crate) fn epoch(&self) -> u32 {
        self.epoch
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, id: FlowId) {
        packet::prefetch(self.store.flow(id));
    }

    #[inline(always)]
    pub(crate) fn lists(&self) -> &ActionLists {
        &self.lists
    }

    pub(crate) fn compiled(&self, id: FlowId) -> Compiled {
        Compiled { list: self.store.flow(id).list, samples: self.cold[id.index()].samples }
    }

    /// Makes packets match the flow in a slot, perhaps by narrowing `mask`.
    fn insert(&mut self, id: FlowId, key: &Key, mask: &mut Key) -> Option<Place> {
        if !key.is_extended() && mask.extension().iter().any(|&word| word != 0) {
            // One byte says that the whole extension is zero, and keeps the flow in one line.
            *mask = Key::from_parts(mask.core(), &[0; _]);
            mask.fill(slot::EXTENDED);
        }
        let place = self.subtables.insert(id, key, mask)?;
        self.store.fill(id, key, mask);
        Some(place)
    }
}

impl Backend for Cache {
    fn put(&mut self, id: FlowId, flow: NewFlow) -> bool {
        let place = flow.mask.and_then(|mask| self.insert(id, flow.key, mask));
        let Compiled { list, samples } = self.lists.compile(flow.actions, flow.objects);
        self.store.flow_mut(id).list = list;
        if self.cold.len() <= id.index() {
            self.cold.resize(id.index() + 1, ColdPart::default());
        }
        self.cold[id.index()] = ColdPart { place: place.unwrap_or_default(), samples };
        place.is_some()
    }

    fn get(&self, id: FlowId) -> Option<StoredFlow> {
        self.store.holds(id).then(|| StoredFlow {
            matching: self.store.matching(id).pack(),
            actions: self.lists.actions(self.compiled(id)),
        })
    }

    fn delete(&mut self, id: FlowId) {
        if self.store.holds(id) {
            let place = self.cold[id.index()].place;
            self.subtables.remove(id, place);
            // Once a slot's generation wraps around, old EMC entries could pass for new ones.
            if self.store.vacate(id, place.port) {
                self.emc.clear();
                self.epoch = self.epoch.wrapping_add(1);
            }
        }
    }

    fn flush(&mut self) {
        (0..self.cold.len() as u32).for_each(|slot| self.delete(FlowId(slot)));
    }

    fn free(&mut self, id: FlowId) {
        self.lists.release(self.compiled(id));
    }

    fn set_limit(&mut self, limit: usize) {
        self.subtables = Subtables::new(limit);
        self.counters.hit_flows.reserve(limit);
    }

    #[inline]
    fn take_counts(&mut self, id: FlowId) -> Counts {
        self.counters.take(id, &mut self.store.flow_mut(id).counts)
    }

    #[inline]
    fn has_counts(&self, id: FlowId) -> bool {
        self.store.flow(id).counts != 0
    }

    #[inline]
    fn prefetch_counts(&self, id: FlowId) {
        self.prefetch(id);
    }

    fn take_hit_flows(&mut self, ids: &mut Vec<FlowId>) {
        std::mem::swap(&mut self.counters.hit_flows, ids);
    }

    fn hit_flow_count(&self) -> usize {
        self.counters.hit_flows.len()
    }
}
