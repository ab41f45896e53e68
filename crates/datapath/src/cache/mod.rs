//! One thread's three cache levels: EMC, SMC and the megaflow classifier.
//!
//! All three lead to the same megaflows, and only the classifier is told when one goes. The EMC
//! notices by the slot's generation, and the SMC because the slot no longer matches.

mod compare;
mod emc;
mod policy;
mod signatures;
mod store;
mod subtables;
#[cfg(test)]
mod tests;

use std::cell::Cell;

use flow::{Key, slot};

pub(crate) use compare::{Compare, Scalar};
pub use policy::{Overrides, Policy};
pub(crate) use signatures::{Bucket, SIGNATURE_BITS};
pub(crate) use store::Store;
pub use store::{FlowId, MAX_FLOWS};
pub use subtables::{MAX_CANDIDATES, MAX_SUBTABLES, Place};

use crate::Form;
use crate::avx2::Avx2;
use crate::key::{Hasher, PacketKey};
use compare::Checked;
use emc::Emc;
use megaflow::{LANES, Lanes};
use signatures::Signatures;
use subtables::Subtables;

const SMC_ENTRIES: usize = 1 << 20;

/// The levels that a batch uses, besides the classifier.
#[derive(Clone, Copy, Debug)]
pub struct Levels {
    pub emc: bool,
    pub emc_inv_prob: u32,
    /// An insertion that displaces nothing needs no luck.
    pub emc_fills_vacancies: bool,
    pub smc: bool,
}

impl Levels {
    pub const CLASSIFIER_ONLY: Self =
        Self { emc: false, emc_inv_prob: 0, emc_fills_vacancies: false, smc: false };
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Hits {
    pub emc: u64,
    pub smc: u64,
    pub megaflow: u64,
    /// Subtables probed for the `megaflow` hits.
    pub probes: u64,
    /// Times that the autovalidator saw two forms disagree.
    pub disagreed: u64,
}

impl std::ops::AddAssign for Hits {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.emc += other.emc;
        self.smc += other.smc;
        self.megaflow += other.megaflow;
        self.probes += other.probes;
        self.disagreed += other.disagreed;
    }
}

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

pub struct Cache {
    pub(crate) store: Store,
    emc: Emc,
    smc: Signatures,
    subtables: Subtables,
    hasher: Hasher,
    luck: fastrand::Rng,
}

impl Cache {
    pub fn new(flow_limit: usize) -> Self {
        Self {
            store: Store::new(),
            emc: Emc::new(),
            smc: Signatures::new(SMC_ENTRIES),
            subtables: Subtables::new(flow_limit),
            hasher: Hasher::random(),
            luck: fastrand::Rng::new(),
        }
    }

    pub fn subtables(&self, port: u16) -> usize {
        self.subtables.count(port)
    }

    /// For each port that has subtables, how many.
    pub fn subtable_counts(&self) -> impl Iterator<Item = usize> {
        self.subtables.counts()
    }

    /// Finds the megaflows for the keys in `lanes`, and returns the lanes that missed. With the EMC,
    /// what was found for later lanes than the first may be overwritten.
    pub fn lookup(
        &mut self,
        form: Form,
        levels: Levels,
        batch: &mut Lookups,
        lanes: Lanes,
        hits: &mut Hits,
    ) -> Lanes {
        match (form, Avx2::detect()) {
            (Form::Avx2, Some(avx2)) => avx2.run(
                self,
                batch,
                #[inline(always)]
                move |cache, batch| cache.lookup_with(avx2, levels, batch, lanes, hits),
            ),
            (Form::Autovalidator, Some(subject)) => {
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
                self.smc.replace(compare, batch.hashes[lane], batch.found[lane], self.luck.u8(..));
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
        if vacant || self.luck.u32(..levels.emc_inv_prob.max(1)) == 0 {
            self.emc.insert(&self.store, &batch.keys[lane], hash, batch.found[lane]);
        }
    }

    /// Teaches the EMC and the SMC the megaflow that was installed for a lane that missed.
    pub fn remember(&mut self, levels: Levels, batch: &Lookups, lane: usize) {
        if levels.smc {
            self.smc.replace(Scalar, batch.hashes[lane], batch.found[lane], self.luck.u8(..));
        }
        if levels.emc {
            self.offer_emc(levels, batch, lane);
        }
    }

    /// Puts a megaflow in the vacant slot `id`, perhaps with a narrower mask than `mask`.
    pub fn insert(&mut self, id: FlowId, key: &Key, mask: &Key) -> Option<Place> {
        let mut mask = *mask;
        // Subtables are kept by port, and a packet's passes must never be confused.
        mask.fill(slot::IN_PORT);
        mask.fill(slot::RECIRC_ID);
        if !key.is_extended() && mask.extension().iter().any(|&word| word != 0) {
            // One byte says that the whole extension is zero, and keeps the flow in one line.
            mask = Key::from_parts(mask.core(), &[0; _]);
            mask.fill(slot::EXTENDED);
        }
        let place = self.subtables.insert(id, key, &mut mask)?;
        self.store.fill(id, key, &mask);
        Some(place)
    }

    pub(crate) fn remove(&mut self, id: FlowId, place: Place) {
        self.subtables.remove(id, place);
        if self.store.vacate(id, place.port) {
            self.emc.clear();
        }
    }

    /// Sizes the classifier, which must be empty, for another limit.
    pub(crate) fn resize(&mut self, flow_limit: usize) {
        self.subtables = Subtables::new(flow_limit);
    }
}
