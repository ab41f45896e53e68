//! The ways in which the control plane finds rules, other than by packet.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::sync::Arc;

use classifier::Rank;
use flow::{Key, PackedMatch};
use hashbrown::HashTable;
use megaflow::Millis;
use openflow::RemovalReason;

use super::eviction::Evictor;
use super::referent::{Referent, for_each_referent};
use super::shapes::{Shape, Shapes};
use crate::group::Group;
use crate::rule::Rule;

#[derive(Default)]
pub struct RuleIndex {
    /// Each rule with a part of its hash, so that growing need not visit the rules.
    exact: HashTable<(u32, Arc<Rule>)>,
    hasher: ahash::RandomState,
    referrers: BTreeMap<(Referent, Rank), Arc<Rule>>,
    /// By the time at which each rule was to expire when last looked at.
    timers: BTreeMap<(Millis, Rank), Arc<Rule>>,
    deadlines: HashMap<Rank, Millis, ahash::RandomState>,
    /// For the tables that evict.
    pub(super) evictors: BTreeMap<u8, Evictor>,
    /// The most rules that tables may have, where that is set.
    pub(super) limits: BTreeMap<u8, usize>,
    /// By table and cookie, how many rules there are, where a `learn` action sets a limit.
    pub(super) class_sizes: BTreeMap<(u8, u64), usize>,
    pub(super) shapes: Shapes,
    /// For each table, at least the bits that any of its rules fixes.
    fixed_bits: Vec<Key>,
    /// How many rules use each group and meter.
    rule_counts: Counts,
    /// How often buckets use each group, meter and `tun_metadata` field.
    bucket_counts: Counts,
    buckets: usize,
    /// That of the newest rule; see [`Rule::serial`].
    pub serial: u64,
}

#[derive(Default)]
struct Counts(BTreeMap<Referent, usize>);

impl Counts {
    fn get(&self, referent: Referent) -> usize {
        self.0.get(&referent).copied().unwrap_or(0)
    }

    fn add(&mut self, referent: Referent, change: isize) {
        if matches!(referent, Referent::Group(_) | Referent::Meter(_) | Referent::Tlv(_)) {
            match self.get(referent).saturating_add_signed(change) {
                0 => self.0.remove(&referent),
                count => self.0.insert(referent, count),
            };
        }
    }
}

/// The least number from `from` on that equals `value` in the bits of `mask`.
fn next_matching(from: u64, value: u64, mask: u64) -> Option<u64> {
    let Some(first_wrong) = ((from ^ value) & mask).checked_ilog2() else { return Some(from) };
    let low = u64::MAX >> (63 - first_wrong);
    // A bit that must go from 1 to 0 needs a carry into the free bits above it.
    let high = match value >> first_wrong & 1 {
        1 => from & !low,
        _ => (from | mask | low).checked_add(1)?,
    };
    Some(high & !mask | value & mask)
}

fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl RuleIndex {
    fn hash(&self, table: u8, priority: u16, matching: &PackedMatch) -> u32 {
        self.hasher.hash_one((table, priority, matching)) as u32
    }

    pub fn find(&self, table: u8, priority: u16, matching: &PackedMatch) -> Option<&Arc<Rule>> {
        let hash = self.hash(table, priority, matching);
        let same = |(known, rule): &(u32, Arc<Rule>)| {
            *known == hash
                && rule.table == table
                && rule.priority() == priority
                && rule.matching == *matching
        };
        self.exact.find(widen(hash), same).map(|(_, rule)| rule)
    }

    pub fn len(&self) -> usize {
        self.exact.len()
    }

    pub fn is_empty(&self) -> bool {
        self.exact.is_empty()
    }

    /// The large search indexes that have been given up, for the caller to free where that does no harm.
    pub fn take_discarded(&mut self) -> Option<impl Send + use<>> {
        self.shapes.take_discarded()
    }

    /// The rules that have a timeout.
    pub fn timed(&self) -> impl ExactSizeIterator<Item = &Arc<Rule>> {
        self.timers.values()
    }

    pub fn referrers(&self, referent: Referent) -> impl Iterator<Item = &Arc<Rule>> {
        self.referrers.range((referent, 0)..=(referent, Rank::MAX)).map(|(_, rule)| rule)
    }

    /// How many rules and buckets use a group, a meter or a `tun_metadata` field.
    pub fn uses(&self, referent: Referent) -> usize {
        self.rule_uses(referent) + self.bucket_counts.get(referent)
    }

    pub fn rule_uses(&self, referent: Referent) -> usize {
        self.rule_counts.get(referent)
    }

    pub fn bucket_count(&self) -> usize {
        self.buckets
    }

    pub fn replace_group(&mut self, old: Option<&Arc<Group>>, new: Option<&Arc<Group>>) {
        for (group, change) in [(old, -1), (new, 1)] {
            for bucket in group.iter().flat_map(|group| &group.buckets) {
                self.buckets = self.buckets.saturating_add_signed(change);
                for_each_referent(&bucket.actions, |it| self.bucket_counts.add(it, change));
            }
        }
    }

    /// Visits the rules whose cookies match, which must rule out zero. It skips from each run of
    /// them to the next place where one could be, and visits `None` for each skip.
    pub fn try_for_each_with_cookie<'a>(
        &'a self,
        value: u64,
        mask: u64,
        mut visit: impl FnMut(Option<&'a Arc<Rule>>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let (mut from, last) = (Some(value & mask), (Referent::Cookie(value | !mask), Rank::MAX));
        while let Some(first) = from.take() {
            for ((referent, _), rule) in self.referrers.range((Referent::Cookie(first), 0)..=last) {
                if let Referent::Cookie(cookie) = *referent
                    && (cookie ^ value) & mask != 0
                {
                    from = next_matching(cookie, value, mask);
                    visit(None)?;
                    break;
                }
                visit(Some(rule))?;
            }
        }
        ControlFlow::Continue(())
    }

    fn has_any(&self, kind: fn(u8, u64) -> Referent) -> bool {
        self.referrers
            .range((kind(0, 0), 0)..=(kind(u8::MAX, u64::MAX), Rank::MAX))
            .next()
            .is_some()
    }

    /// Whether any rule has a `learn` action with a limit.
    pub fn has_limits(&self) -> bool {
        self.has_any(Referent::Limits)
    }

    /// Whether any rule has a `learn` action with `delete_learned`.
    pub fn has_delete_learned(&self) -> bool {
        self.has_any(Referent::Keeps)
    }

    pub fn fixed_bits(&self, table: u8) -> &[u64] {
        &self.fixed_bits.get(usize::from(table)).unwrap_or(&Key::ZERO).words
    }

    pub fn note_empty(&mut self, table: u8) {
        self.fixed_bits[usize::from(table)] = Key::ZERO;
    }

    pub(super) fn build_index(&mut self, shape: &Shape) {
        self.shapes.build(shape, self.exact.iter().map(|(_, rule)| rule));
    }

    /// Does nothing for fewer rules than there are, since those may well replace others.
    pub(super) fn reserve(&mut self, rules: usize) {
        if rules > self.exact.len() {
            self.exact.reserve(rules, |(hash, _)| widen(*hash));
        }
    }

    /// Lets go of the room that a large deletion has left.
    #[inline]
    pub fn shrink(&mut self) {
        let is_sparse = |len: usize, capacity: usize| capacity > 8 * len + 1024;
        if is_sparse(self.exact.len(), self.exact.capacity()) {
            self.exact.shrink_to(2 * self.exact.len(), |(hash, _)| widen(*hash));
        }
        if is_sparse(self.deadlines.len(), self.deadlines.capacity()) {
            self.deadlines.shrink_to(2 * self.deadlines.len());
        }
    }

    pub fn insert(&mut self, rule: &Arc<Rule>) {
        let hash = self.hash(rule.table, rule.priority(), &rule.matching);
        self.exact.insert_unique(widen(hash), (hash, Arc::clone(rule)), |(hash, _)| widen(*hash));
        referents(rule, |referent| {
            if self.referrers.insert((referent, rule.rank), Arc::clone(rule)).is_none() {
                self.rule_counts.add(referent, 1);
            }
        });
        let table = usize::from(rule.table);
        if self.fixed_bits.len() <= table {
            self.fixed_bits.resize(table + 1, Key::ZERO);
        }
        rule.matching
            .terms()
            .for_each(|(word, term)| self.fixed_bits[table].words[word] |= term.mask);
        self.shapes.insert(rule);
        self.arm(rule);
        if let Some(evictor) = self.evictors.get_mut(&rule.table) {
            evictor.insert(rule);
        }
    }

    pub fn remove(&mut self, rule: &Arc<Rule>) {
        let hash = self.hash(rule.table, rule.priority(), &rule.matching);
        if let Ok(entry) = self.exact.find_entry(widen(hash), |(_, known)| Arc::ptr_eq(known, rule))
        {
            entry.remove();
        }
        referents(rule, |referent| {
            if self.referrers.remove(&(referent, rule.rank)).is_some() {
                self.rule_counts.add(referent, -1);
            }
        });
        self.shapes.remove(rule);
        self.disarm(rule);
        if let Some(evictor) = self.evictors.get_mut(&rule.table) {
            evictor.remove(rule);
        }
    }

    fn arm(&mut self, rule: &Arc<Rule>) {
        if let Some((deadline, _)) = rule.expiry() {
            self.timers.insert((deadline, rule.rank), Arc::clone(rule));
            self.deadlines.insert(rule.rank, deadline);
        }
    }

    fn disarm(&mut self, rule: &Rule) {
        if let Some(deadline) = self.deadlines.remove(&rule.rank) {
            self.timers.remove(&(deadline, rule.rank));
        }
    }

    /// The rules that have expired unless they were used meanwhile.
    pub fn due(&self, now: Millis) -> impl Iterator<Item = &Arc<Rule>> {
        self.timers.range(..(now, 0)).map(|(_, rule)| rule)
    }

    /// Those of the first `most` due rules whose time is up. The others get a new deadline.
    pub fn expired(&mut self, now: Millis, most: usize) -> Vec<(Arc<Rule>, RemovalReason)> {
        let due: Vec<_> = self.due(now).take(most).cloned().collect();
        let mut expired = Vec::new();
        for rule in due {
            match rule.expiry() {
                Some((deadline, reason)) if deadline < now => expired.push((rule, reason)),
                _ => {
                    self.disarm(&rule);
                    self.arm(&rule);
                }
            }
        }
        expired
    }
}

fn referents(rule: &Rule, mut visit: impl FnMut(Referent)) {
    if rule.cookie != 0 {
        visit(Referent::Cookie(rule.cookie));
    }
    if rule.matching.has_tlvs() {
        rule.matching.tlvs().iter().for_each(|tlv| visit(Referent::Tlv(tlv.index)));
    }
    for_each_referent(&rule.actions, visit);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_matching_number_is_the_one_that_counting_finds() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let [from, value, mask] = [(); 3].map(|()| u64::from(rng.u8(..)));
            let counted = (from..).find(|number| (number ^ value) & mask == 0);
            assert_eq!(next_matching(from, value, mask), counted);
        }
        assert_eq!(next_matching(u64::MAX, 0, 1), None);
    }
}
