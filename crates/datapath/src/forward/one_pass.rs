//! The stages in which the [connection cache](crate::connections) takes part in a first pass.

use arrayvec::ArrayVec;
use megaflow::{LANES, Lanes, Translate};
use packet::Batch;

use super::lookup::Misses;
use super::pass::Pass;
use super::{Forwarder, MAX_RECIRCULATIONS};
use crate::cache::Hits;
use crate::connections::MAX_FOLDED_PASSES;

impl Pass {
    /// Whether its packets may take the passes that follow as one.
    #[inline(always)]
    pub fn may_fold(self) -> bool {
        self.is_first
            && self.levels.connections
            && self.depth + MAX_FOLDED_PASSES <= MAX_RECIRCULATIONS
    }
}

impl<T: Translate> Forwarder<T> {
    /// Finds each packet's megaflow. Returns the lanes that have it from the
    /// connection cache, with what the misses among the others have cost.
    #[inline(always)]
    pub(super) fn classify(
        &mut self,
        batch: &Batch,
        pass: Pass,
        hits: &mut Hits,
    ) -> (Lanes, Misses) {
        if pass.may_fold() && !self.flows.connections.is_empty() {
            return self.classify_with_connections(batch, pass, hits);
        }
        (Lanes::NONE, self.flows.classify(Lanes::first(batch.len()), pass.levels, self.now, hits))
    }

    /// Every packet gets its first megaflow before any entry is confirmed. Translating a miss may
    /// invalidate megaflows, and that must reach the packets behind it and no others.
    #[inline(never)]
    fn classify_with_connections(
        &mut self,
        batch: &Batch,
        pass: Pass,
        hits: &mut Hits,
    ) -> (Lanes, Misses) {
        let (flows, all, now) = (&mut self.flows, Lanes::first(batch.len()), self.now);
        let probed = flows.table.backend.cache().map_or(Lanes::NONE, |cache| {
            flows.connections.probe(&flows.batch.keys[..batch.len()], cache, &self.conntrack)
        });
        let missed = flows.look_up(all.without(probed), pass.levels, hits);
        probed.for_each(|lane| flows.batch.found[lane] = flows.connections.first_flow(lane));
        let misses = flows.resolve(all, missed, pass.levels, now, hits);
        let Some(cache) = flows.table.backend.cache().filter(|_| !probed.is_empty()) else {
            return (Lanes::NONE, misses);
        };
        let packets = (&batch[..], &flows.batch.keys);
        let folded = flows.connections.confirm(probed, packets, cache, &self.conntrack, now);
        // To the others, the entry has been as good as one probe of the classifier.
        let others = probed.without(folded).len();
        hits.megaflow += others;
        hits.probes += others;
        hits.connection += folded.len();
        (folded, misses)
    }

    /// Takes the `folded` packets up to their exits, which it puts in `lists`, and makes entries for
    /// some of the others. Returns the bits that any of the lists then has, and those that all have.
    #[inline(never)]
    pub(super) fn run_connections(
        &mut self,
        folded: Lanes,
        batch: &mut Batch,
        pass: Pass,
        lists: &mut [u32; LANES],
    ) -> (u32, u32) {
        let (flows, mut lost) = (&mut self.flows, ArrayVec::<_, LANES>::new());
        let when = (&flows.settings, self.now);
        if let Some(cache) = flows.table.backend.cache_mut() {
            flows
                .connections
                .apply(folded, batch, cache, lists, |lane, why| lost.push((lane, why)));
            let (missed, packets) =
                (Lanes::first(batch.len()).without(folded), (&batch[..], &*flows.batch));
            flows.stats.folds +=
                flows.connections.learn(missed, packets, cache, &self.conntrack, when);
        }
        for &(lane, reason) in lost.iter().rev() {
            pass.drop_one(&self.ports, reason, &batch[lane]);
            let mut lanes = 0..;
            batch.retain(|_| lanes.next() != Some(lane));
            lists.copy_within(lane + 1.., lane);
            flows.batch.keys.copy_within(lane + 1.., lane);
        }
        lists[..batch.len()].iter().fold((0, u32::MAX), |(any, all), list| (any | list, all & list))
    }
}
