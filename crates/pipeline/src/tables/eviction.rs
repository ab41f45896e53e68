//! Which rule makes room in a full table.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use classifier::Rank;
use flow::Subfield;
use megaflow::Millis;

use crate::rule::Rule;

/// The values that the rules of one eviction group have in common.
type GroupKey = Box<[u128]>;
/// The least goes first: importance, then the time of expiry when last looked at.
type Claim = (u16, Millis, Rank);

/// The rules of a table that have a timeout. The others are never evicted.
pub(super) struct Evictor {
    pub fields: Vec<Subfield>,
    groups: HashMap<GroupKey, BTreeMap<Claim, Arc<Rule>>>,
    by_size: BTreeSet<(usize, GroupKey)>,
    deadlines: HashMap<Rank, Millis>,
}

impl Evictor {
    pub fn new(fields: Vec<Subfield>) -> Self {
        Self { fields, groups: HashMap::new(), by_size: BTreeSet::new(), deadlines: HashMap::new() }
    }

    pub fn insert(&mut self, rule: &Arc<Rule>) {
        if let Some((deadline, _)) = rule.expiry() {
            self.deadlines.insert(rule.rank, deadline);
            let claim = (rule.importance, deadline, rule.rank);
            self.edit_group(rule, |group| _ = group.insert(claim, Arc::clone(rule)));
        }
    }

    pub fn remove(&mut self, rule: &Rule) {
        if let Some(deadline) = self.deadlines.remove(&rule.rank) {
            self.edit_group(rule, |group| {
                _ = group.remove(&(rule.importance, deadline, rule.rank))
            });
        }
    }

    fn edit_group(&mut self, rule: &Rule, edit: impl FnOnce(&mut BTreeMap<Claim, Arc<Rule>>)) {
        let value = rule.matching.unpack().value;
        let of = |part: &Subfield| if part.field.is_present(&value) { part.get(&value) } else { 0 };
        let key: GroupKey = self.fields.iter().map(of).collect();
        let mut group = self.groups.remove(&key).unwrap_or_default();
        self.by_size.remove(&(group.len(), key.clone()));
        edit(&mut group);
        if !group.is_empty() {
            self.by_size.insert((group.len(), key.clone()));
            self.groups.insert(key, group);
        }
    }

    /// In the largest group, the least important rule, and of those the one that expires first.
    pub fn victim(&mut self) -> Option<Arc<Rule>> {
        // Use only moves a deadline later, so the rules behind an unused one need no second look.
        // The bound holds even while packets keep moving them.
        for _ in 0..self.deadlines.len() {
            let (deadline, rule) = self.first()?;
            if rule.expiry().is_none_or(|(now, _)| now <= deadline) {
                break;
            }
            self.remove(&rule);
            self.insert(&rule);
        }
        self.first().map(|(_, rule)| rule)
    }

    fn first(&self) -> Option<(Millis, Arc<Rule>)> {
        let ((_, deadline, _), rule) =
            self.groups.get(&self.by_size.last()?.1)?.first_key_value()?;
        Some((*deadline, Arc::clone(rule)))
    }
}
