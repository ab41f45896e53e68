//! The upkeep of a flow table, in slices short enough to do between two batches of packets.
//!
//! Two sweeps go on by turns. One pushes the statistics of the flows that packets have hit, and
//! the other deletes the flows that have been idle for too long.

use std::ops::Range;

use crate::backend::Backend;
use crate::clock::Millis;
use crate::id::FlowId;
use crate::table::FlowTable;
use crate::translate::PushStats;

/// How many flows have their statistics pushed, or are dumped, in one slice.
pub const SLICE: usize = 128;
/// How many slots one slice of expiry looks at. Most cost it only a comparison.
const EXPIRY_SLICE: usize = 16 * SLICE;

/// One round of a sweep. Whoever needs a sweep done asks for the next round and helps it to its
/// end, so all who ask before a round starts share it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Round(u64);

impl Round {
    fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Default)]
pub struct Sweeps {
    pub stats: StatsSweep,
    pub expiry: ExpirySweep,
}

impl Sweeps {
    /// Does a slice of each sweep that is under way or due. No packet may be under way.
    pub fn run(&mut self, table: &mut FlowTable<impl PushStats, impl Backend>, now: Millis) {
        if self.stats.left.is_empty() && StatsSweep::due(table).is_some_and(|due| due <= now) {
            self.stats.start(table, now);
        }
        self.stats.slice(table, now);
        if self.expiry.left.is_empty() && self.expiry.due(table).is_some_and(|due| due <= now) {
            self.expiry.start(table, now);
        }
        self.expiry.slice(table, now);
        table.compact_dependencies();
    }

    /// Empties the table and frees its memory. Later flows go to `backend`. No packet may be under way.
    pub fn release_memory<B: Backend>(
        &mut self,
        table: &mut FlowTable<impl PushStats, B>,
        backend: B,
        now: Millis,
    ) {
        table.release_memory(backend, now);
        (self.stats.left, self.expiry.left) = Default::default();
    }

    /// When [`Self::run`] next has work. A few statistics are pushed at once, to save a wake-up.
    pub fn prepare_to_sleep(
        &mut self,
        table: &mut FlowTable<impl PushStats, impl Backend>,
        now: Millis,
    ) -> Option<Millis> {
        if table.backend.hit_flow_count() + self.stats.left.len() <= SLICE {
            self.stats.slice(table, now);
            self.stats.start(table, now);
            self.stats.slice(table, now);
        }
        table.keep_to_share(0);
        if !self.stats.left.is_empty() || !self.expiry.left.is_empty() || table.exceeds_share() {
            return Some(now);
        }
        StatsSweep::due(table).into_iter().chain(self.expiry.due(table)).min()
    }
}

#[derive(Default)]
pub struct StatsSweep {
    /// The latest that has started.
    round: Round,
    /// The flows that it has yet to push.
    left: Vec<FlowId>,
}

impl StatsSweep {
    /// The more there is to push, the longer it may wait, which keeps the cost near 1%. But flows
    /// that are never installed leave an id with the back end for each packet, which must be bounded.
    fn due(table: &FlowTable<impl PushStats, impl Backend>) -> Option<Millis> {
        let hit = table.backend.hit_flow_count();
        let wait = (hit as Millis / 100).clamp(100, 1000);
        let is_overdue = hit > 2 * table.limit() + 4096;
        (hit > 0).then_some(if is_overdue { 0 } else { table.stats_pushed_at + wait })
    }

    fn start(&mut self, table: &mut FlowTable<impl PushStats, impl Backend>, now: Millis) {
        // The back end takes this vector in exchange, and a hit must not have to grow it.
        self.left.reserve(table.limit());
        table.backend.take_hit_flows(&mut self.left);
        table.stats_pushed_at = now;
        self.round = self.round.next();
    }

    fn slice(&mut self, table: &mut FlowTable<impl PushStats, impl Backend>, now: Millis) {
        let start = self.left.len().saturating_sub(SLICE);
        self.left[start..].iter().for_each(|id| table.prefetch_stats(*id));
        self.left.drain(start..).rev().for_each(|id| table.push_stats(id, now));
        if self.left.is_empty() {
            table.deferred_stats.push(now);
        }
    }

    /// The round that will push every packet so far.
    pub fn next_round(&self) -> Round {
        self.round.next()
    }

    /// Does a slice of the work up to the end of `round`, and says whether that is reached.
    pub fn advance_to(
        &mut self,
        round: Round,
        table: &mut FlowTable<impl PushStats, impl Backend>,
        now: Millis,
    ) -> bool {
        if self.round < round && self.left.is_empty() {
            self.start(table, now);
        }
        self.slice(table, now);
        self.round > round || self.round == round && self.left.is_empty()
    }
}

#[derive(Default)]
pub struct ExpirySweep {
    pub max_idle: Millis,
    /// The latest that has started.
    round: Round,
    started_at: Millis,
    /// The slots that it has yet to look at.
    left: Range<u32>,
}

impl ExpirySweep {
    fn due(&self, table: &FlowTable<impl PushStats, impl Backend>) -> Option<Millis> {
        (!table.is_empty()).then_some(self.started_at + (self.max_idle / 4).max(10))
    }

    fn start(&mut self, table: &FlowTable<impl PushStats, impl Backend>, now: Millis) {
        (self.round, self.started_at, self.left) = (self.round.next(), now, table.slots());
    }

    fn slice(&mut self, table: &mut FlowTable<impl PushStats, impl Backend>, now: Millis) {
        for id in self.left.by_ref().take(EXPIRY_SLICE).map(FlowId) {
            table.expire(id, self.max_idle, now);
        }
        table.keep_to_share(SLICE);
        table.free_deleted(now);
    }

    /// The round that will delete every flow that has been idle for too long by now.
    pub fn next_round(&self) -> Round {
        self.round.next()
    }

    /// Like [`StatsSweep::advance_to`].
    pub fn advance_to(
        &mut self,
        round: Round,
        table: &mut FlowTable<impl PushStats, impl Backend>,
        now: Millis,
    ) -> bool {
        if self.round < round && self.left.is_empty() {
            self.start(table, now);
        }
        self.slice(table, now);
        self.round > round || self.round == round && self.left.is_empty()
    }
}
