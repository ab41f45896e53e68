//! The ways in which the control plane finds rules, other than by packet.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use classifier::Rank;
use datapath::Millis;
use flow::{Action, PackedMatch};
use hashbrown::HashTable;
use openflow::RemovalReason;

use super::eviction::Evictor;
use super::tlvs::for_each_tlv;
use crate::rule::Rule;

/// Something that rules refer to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Referent {
    Group(u32),
    Meter(u32),
    /// A `tun_metadata` field.
    Tlv(u8),
    /// Not zero, which most rules have.
    Cookie(u64),
    /// The table and cookie of a `learn` action with `delete_learned`, and of one with a limit.
    Keeps(u8, u64),
    Limits(u8, u64),
}

/// Visits the groups, meters and `tun_metadata` fields that `actions` use.
pub(super) fn for_each_referent(actions: &[Action], mut visit: impl FnMut(Referent)) {
    Action::any(actions, &mut |action| {
        match *action {
            Action::Group(id) => visit(Referent::Group(id)),
            Action::Meter(id) => visit(Referent::Meter(id)),
            Action::Output { .. } => {}
            Action::Learn(ref it) => {
                it.delete_learned.then(|| visit(Referent::Keeps(it.table, it.cookie)));
                (it.limit != 0).then(|| visit(Referent::Limits(it.table, it.cookie)));
                for_each_tlv(action, |index, _| visit(Referent::Tlv(index)));
            }
            _ => for_each_tlv(action, |index, _| visit(Referent::Tlv(index))),
        }
        false
    });
}

#[derive(Default)]
pub(super) struct RuleIndex {
    /// Each rule with a part of its hash, so that growing need not visit the rules.
    exact: HashTable<(u32, Arc<Rule>)>,
    hasher: ahash::RandomState,
    referrers: BTreeMap<(Referent, Rank), Arc<Rule>>,
    /// By the time at which each rule was to expire when last looked at.
    timers: BTreeMap<(Millis, Rank), Arc<Rule>>,
    deadlines: HashMap<Rank, Millis>,
    /// For the tables that evict.
    pub evictors: BTreeMap<u8, Evictor>,
    pub serial: u64,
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

    /// The rules that have a timeout.
    pub fn timed(&self) -> impl ExactSizeIterator<Item = &Arc<Rule>> {
        self.timers.values()
    }

    pub fn referrers(&self, referent: Referent) -> impl Iterator<Item = &Arc<Rule>> {
        self.referrers.range((referent, 0)..=(referent, Rank::MAX)).map(|(_, rule)| rule)
    }

    /// Whether any rule has a `learn` action with a limit.
    pub fn has_limits(&self) -> bool {
        let (first, last) = (Referent::Limits(0, 0), Referent::Limits(u8::MAX, u64::MAX));
        self.referrers.range((first, 0)..=(last, Rank::MAX)).next().is_some()
    }

    pub fn insert(&mut self, rule: &Arc<Rule>) {
        let hash = self.hash(rule.table, rule.priority(), &rule.matching);
        self.exact.insert_unique(widen(hash), (hash, Arc::clone(rule)), |(hash, _)| widen(*hash));
        referents(rule, |referent| {
            _ = self.referrers.insert((referent, rule.rank), Arc::clone(rule))
        });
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
        referents(rule, |referent| _ = self.referrers.remove(&(referent, rule.rank)));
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

    /// The rules whose time is up. Those that have been used meanwhile get a new deadline.
    pub fn expired(&mut self, now: Millis) -> Vec<(Arc<Rule>, RemovalReason)> {
        let due: Vec<_> = self.timers.range(..(now, 0)).map(|(_, rule)| Arc::clone(rule)).collect();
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
