//! The flow table: which megaflows exist, what they have counted, and when they go.

mod budget;
mod limit;
mod rule_drops;
mod slots;

use std::ops::Range;
use std::sync::Arc;

use flow::{Key, PackedMatch, slot};

pub use budget::FlowBudget;
pub use rule_drops::{RuleDrop, RuleDrops};

use crate::action::{Action, drop_only_reason};
use crate::backend::{Backend, NewFlow, StoredFlow};
use crate::change::Change;
use crate::clock::Millis;
use crate::counts::Counts;
use crate::dependencies::Dependencies;
use crate::id::{FlowId, Port};
use crate::matches::Matches;
use crate::shared_stats::DeferredStats;
use crate::translate::{DroppingRule, PushStats, Translation};
use budget::Claim;
use limit::{FlowLimit, bulk_of};
use slots::{Record, Slots};

/// A megaflow as a dump shows it.
pub struct Megaflow {
    pub matching: PackedMatch,
    pub actions: Vec<Action>,
    pub counts: Counts,
    pub used: Millis,
}

/// One thread's megaflows, over the back end `B` that matches packets against them. `X` is what a
/// flow's statistics are pushed to.
///
/// Freeing is deferred. A flow that is deleted stops matching at once, but keeps its slot, actions
/// and counters until [`Self::free_deleted`], since packets of the current batch may have hit it.
pub struct FlowTable<X, B> {
    /// Packets are looked up and counted here directly. Flows are put and deleted only by the table.
    pub backend: B,
    pub rule_drops: RuleDrops,
    slots: Slots<X>,
    matches: Matches,
    dependencies: Dependencies,
    limit: FlowLimit,
    /// The flows that wait to be freed.
    deleted: Vec<FlowId>,
    /// When the latest round of pushing statistics began.
    pub(crate) stats_pushed_at: Millis,
    /// Whoever calls [`Self::push_stats`] pushes these when it is done.
    pub(crate) deferred_stats: DeferredStats,
}

impl<X: PushStats, B: Backend> FlowTable<X, B> {
    /// The limit starts at zero.
    pub fn new(backend: B) -> Self {
        Self {
            backend,
            rule_drops: RuleDrops::default(),
            slots: Slots::default(),
            matches: Matches::default(),
            dependencies: Dependencies::default(),
            limit: FlowLimit::default(),
            deleted: Vec::new(),
            stats_pushed_at: 0,
            deferred_stats: DeferredStats::default(),
        }
    }

    /// How many flows are installed.
    pub fn len(&self) -> usize {
        self.limit.flows
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn limit(&self) -> usize {
        self.limit.max_flows
    }

    /// A new limit empties the table.
    pub fn set_limit(&mut self, limit: usize) {
        if self.limit.max_flows != limit {
            self.flush();
            self.backend.set_limit(limit);
            self.limit.max_flows = limit;
        }
    }

    /// From now on the table also stays within its share of `budget`.
    pub fn share_limit(&mut self, budget: Arc<FlowBudget>) {
        self.limit.claim = Some(Claim::new(budget));
    }

    /// Whether other tables have claimed room that this one uses.
    pub(crate) fn exceeds_share(&self) -> bool {
        self.limit.is_exceeded()
    }

    /// Evicts up to `most` flows if the table exceeds its share, and gives up room that it does not need.
    pub(crate) fn keep_to_share(&mut self, most: usize) {
        for _ in 0..most {
            let Some((victim, _)) = self.exceeds_share().then(|| self.choose_victim()).flatten()
            else {
                break;
            };
            self.delete(victim);
        }
        self.limit.lower_claim();
    }

    /// Like [`Self::replace_backend`], but also frees what the table has grown to. Slots are numbered anew.
    pub(crate) fn release_memory(&mut self, backend: B, now: Millis) {
        self.replace_backend(backend, now);
        (self.slots, self.matches, self.dependencies, self.deleted) = Default::default();
    }

    /// Empties the table, and puts later flows in `backend`. No packet may be under way.
    pub fn replace_backend(&mut self, backend: B, now: Millis) {
        self.flush();
        self.free_deleted(now);
        self.backend = backend;
        self.backend.set_limit(self.limit.max_flows);
    }

    /// Every flow's slot is in this range.
    pub fn slots(&self) -> Range<u32> {
        0..self.slots.end()
    }

    /// Whether packets match the flow.
    #[inline]
    pub fn is_installed(&self, id: FlowId) -> bool {
        self.slots.used(id).is_some()
    }

    /// Makes a flow of the `translation` of `key`, and returns its slot.
    ///
    /// The packet that missed needs its actions run and counted like any other, so there is always
    /// a slot. But the flow is installed, for other packets to match, only if `may_cache` and the
    /// limit and the back end allow. Otherwise it starts out deleted, and ends with the batch.
    pub fn install(
        &mut self,
        key: &Key,
        translation: &mut Translation,
        xlate_cache: X,
        may_cache: bool,
        now: Millis,
    ) -> FlowId {
        let Translation { mask, actions, objects, dropping_rule, work, .. } = translation;
        let port = key.get(slot::IN_PORT) as Port;
        let rule_drop = drop_only_reason(actions).zip(*dropping_rule);
        let rule_drop = self.rule_drops.acquire(rule_drop.map(|(reason, rule)| RuleDrop {
            port,
            reason,
            rule,
        }));
        let (bulk, counts) = (bulk_of(*work), Counts::default());
        let id = self.slots.allocate(Record { xlate_cache, counts, bulk, rule_drop });

        // Back ends keep flows by port, and must never confuse the passes of a packet.
        mask.fill(slot::IN_PORT);
        mask.fill(slot::RECIRC_ID);
        let has_room = may_cache && self.make_room(bulk);
        let flow = NewFlow { key, mask: has_room.then_some(&mut *mask), actions, objects };
        if self.backend.put(id, flow) {
            self.matches.insert(id, key, mask);
            self.dependencies.add(id, translation);
            self.slots.set_used(id, Some(now));
            self.limit.add(bulk);
        } else {
            self.deleted.push(id);
        }
        id
    }

    /// Returns whether there is room for a flow, evicting another if it must.
    fn make_room(&mut self, bulk: u32) -> bool {
        if !self.limit.admits(bulk) {
            return false;
        }
        if self.limit.is_reached() {
            match self.choose_victim() {
                Some((victim, is_idle)) if is_idle || self.limit.evicts_active() => {
                    self.delete(victim)
                }
                _ => return false,
            }
        }
        true
    }

    fn choose_victim(&mut self) -> Option<(FlowId, bool)> {
        let has_counts = |id| self.backend.has_counts(id);
        self.limit.choose_victim(&self.slots, has_counts, self.stats_pushed_at)
    }

    /// The rule that makes a drop-only flow drop its packets.
    pub fn dropping_rule(&self, id: FlowId) -> Option<DroppingRule> {
        Some(self.rule_drops.get(self.slots.get(id)?.rule_drop)?.rule)
    }

    /// Deletes the flows that `change` can affect.
    pub fn invalidate(&mut self, change: &Change) {
        let affected = match change {
            Change::Everything => return self.flush(),
            Change::Tag(tag) => self.dependencies.take_tagged(*tag),
            Change::NewRule { table, rank, matching } => {
                self.dependencies.take_outranked(*table, *rank, matching, &self.matches)
            }
        };
        affected.into_iter().for_each(|id| self.delete(id));
    }

    /// Deletes the flows that have one of these matches.
    pub fn delete_matching(&mut self, matches: &[PackedMatch]) {
        for id in self.slots().map(FlowId) {
            if self.is_installed(id) && matches.contains(&self.matches.get(id)) {
                self.delete(id);
            }
        }
    }

    /// Deletes the flow if no packet has hit it for longer than `max_idle`.
    pub(crate) fn expire(&mut self, id: FlowId, max_idle: Millis, now: Millis) {
        let is_old = self.slots.used(id).is_some_and(|used| now.saturating_sub(used) > max_idle);
        if is_old && !self.backend.has_counts(id) {
            self.delete(id);
        }
    }

    pub fn delete(&mut self, id: FlowId) {
        if self.is_installed(id) {
            self.backend.delete(id);
            self.mark_deleted(id);
        }
    }

    /// Deletes every flow.
    pub fn flush(&mut self) {
        self.backend.flush();
        for id in self.slots().map(FlowId) {
            if self.is_installed(id) {
                self.mark_deleted(id);
            }
        }
    }

    fn mark_deleted(&mut self, id: FlowId) {
        self.limit.remove(self.slots.get(id).map_or(0, |record| record.bulk));
        self.matches.remove(id);
        self.dependencies.remove(id);
        self.slots.set_used(id, None);
        self.deleted.push(id);
    }

    /// Pushes the last statistics of the deleted flows, and frees them. No packet may be under way.
    #[inline]
    pub fn free_deleted(&mut self, now: Millis) {
        if self.deleted.is_empty() {
            return;
        }
        while let Some(id) = self.deleted.pop() {
            self.push_stats(id, now);
            self.backend.free(id);
            if let Some(record) = self.slots.free(id) {
                self.rule_drops.release(record.rule_drop);
            }
        }
        self.deferred_stats.push(now);
    }

    /// The same for a back end whose packets are not this thread's. It keeps the deleted flows that
    /// `is_in_use` says that packets may still be counted for.
    pub fn free_deleted_unless(&mut self, is_in_use: impl Fn(&B, FlowId) -> bool, now: Millis) {
        let kept = Vec::from_iter(self.deleted.extract_if(.., |id| is_in_use(&self.backend, *id)));
        self.free_deleted(now);
        self.deleted = kept;
    }

    /// Takes a flow's counts from the back end, and adds them to all that the flow counts towards.
    pub(crate) fn push_stats(&mut self, id: FlowId, now: Millis) {
        let counts = self.backend.take_counts(id);
        let Some(record) = self.slots.get_mut(id).filter(|_| counts.packets != 0) else { return };
        record.counts += counts;
        record.xlate_cache.push_or_defer(counts, now, &mut self.deferred_stats);
        self.rule_drops.count(record.rule_drop, counts.packets);
        if self.is_installed(id) {
            self.slots.set_used(id, Some(now));
        }
    }

    pub(crate) fn prefetch_stats(&self, id: FlowId) {
        self.backend.prefetch_counts(id);
        self.slots.prefetch(id);
    }

    pub(crate) fn compact_dependencies(&mut self) {
        self.dependencies.compact();
    }

    /// Adds the flows in `slots` to `dump`, with their statistics up to date.
    pub fn dump(&mut self, slots: Range<u32>, now: Millis, dump: &mut Vec<Megaflow>) {
        for (id, StoredFlow { matching, actions }) in self.backend.dump(slots) {
            self.push_stats(id, now);
            if let Some((record, used)) = self.slots.get(id).zip(self.slots.used(id)) {
                dump.push(Megaflow { matching, actions, counts: record.counts, used });
            }
        }
        self.deferred_stats.push(now);
    }
}
