//! How much a flow table may hold, and which flow goes when it is full.

use super::budget::Claim;
use super::slots::Slots;
use crate::clock::Millis;
use crate::id::FlowId;

/// How many flows an eviction chooses from.
const EVICTION_SAMPLE: usize = 8;
/// When all flows are in use, only one miss in this many replaces one. Replacing every time would
/// leave none in the table long enough to be hit.
const ACTIVE_EVICTION_INV_PROB: u32 = 16;
/// The [work](crate::Translation::work) of a translation that has no bulk.
const ORDINARY_WORK: usize = 256;
const BULK_PER_FLOW: usize = 64;

/// Bounds the number of flows, and also their memory: a flow holds memory in proportion to its
/// translation's work. The work beyond the ordinary is the flow's *bulk*, and the table takes only
/// so much bulk for each flow of its limit.
#[derive(Default)]
pub(super) struct FlowLimit {
    pub max_flows: usize,
    pub flows: usize,
    bulk: usize,
    /// For a table that shares its limit with others.
    pub claim: Option<Claim>,
    random: fastrand::Rng,
}

pub(super) fn bulk_of(work: usize) -> u32 {
    work.saturating_sub(ORDINARY_WORK) as u32
}

impl FlowLimit {
    /// The most flows that the table may hold now.
    fn allowance(&self) -> usize {
        self.claim.as_ref().map_or(self.max_flows, |claim| claim.level().min(self.max_flows))
    }

    /// The limit that a table needs for so many flows and so much bulk.
    fn need(flows: usize, bulk: usize) -> usize {
        flows.max(bulk.div_ceil(BULK_PER_FLOW))
    }

    /// Claims room for a flow of this bulk. Returns whether it can be installed, perhaps after an eviction.
    pub fn admits(&mut self, bulk: u32) -> bool {
        let bulk = self.bulk + bulk as usize;
        if let Some(claim) = &mut self.claim {
            claim.raise_to(Self::need(self.flows + 1, bulk));
        }
        Self::need(1, bulk) <= self.allowance()
    }

    pub fn is_reached(&self) -> bool {
        self.flows >= self.allowance()
    }

    /// Whether other tables have claimed room that this one uses.
    pub fn is_exceeded(&self) -> bool {
        Self::need(self.flows, self.bulk) > self.allowance()
    }

    /// Leaves the room that is no longer needed to other tables.
    pub fn lower_claim(&mut self) {
        if let Some(claim) = &mut self.claim {
            claim.lower_to(Self::need(self.flows, self.bulk));
        }
    }

    pub fn add(&mut self, bulk: u32) {
        self.flows += 1;
        self.bulk += bulk as usize;
    }

    pub fn remove(&mut self, bulk: u32) {
        self.flows -= 1;
        self.bulk -= bulk as usize;
    }

    /// The least recently used of a few flows, and whether it is idle. A flow is in use if it
    /// `has_counts` yet to be pushed, or was used at `active_since` or later.
    pub fn choose_victim<X>(
        &mut self,
        slots: &Slots<X>,
        has_counts: impl Fn(FlowId) -> bool,
        active_since: Millis,
    ) -> Option<(FlowId, bool)> {
        let start = self.random.u32(..slots.end());
        let (victim, has_counts, used) = ((start..slots.end()).chain(0..start).map(FlowId))
            .filter_map(|id| slots.used(id).map(|used| (id, has_counts(id), used)))
            .take(EVICTION_SAMPLE)
            .min_by_key(|&(_, has_counts, used)| (has_counts, used))?;
        Some((victim, !has_counts && used < active_since))
    }

    /// Whether a miss replaces a flow that is in use, which it mostly does not.
    pub fn evicts_active(&mut self) -> bool {
        self.random.u32(..ACTIVE_EVICTION_INV_PROB) == 0
    }
}
