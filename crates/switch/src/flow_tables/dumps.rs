//! The requests that read rules and groups, of which there may be millions. Each is a
//! [`Job`], and returns an iterator that borrows nothing, so that its reply can be streamed.

use std::cmp::Reverse;
use std::sync::Arc;

use megaflow::Millis;
use openflow::{
    ALL_GROUPS, AggregateStats, Counts, Error, FlowStats, GroupDesc, GroupStats, Selector,
};
use pipeline::group::Group;
use pipeline::rule::{Rule, age};
use pipeline::tables::{Budget, Job, Referent, Transaction, sort_for_dump};

use super::FlowTables;
use crate::reclaim::Large;

fn aggregate(rules: Vec<Arc<Rule>>) -> AggregateStats {
    let mut total = AggregateStats::default();
    for Counts { packets, bytes } in rules.into_iter().map(|rule| rule.counts()) {
        // An unknown count is the largest, so it makes the total unknown.
        total.counts.packets = total.counts.packets.saturating_add(packets);
        total.counts.bytes = total.counts.bytes.saturating_add(bytes);
        total.flows += 1;
    }
    total
}

/// Selects rules, and makes something of them.
struct RuleQuery<T>(Selector, fn(Vec<Arc<Rule>>) -> T);

impl<T: Send + 'static> Job for RuleQuery<T> {
    type Output = (T, Millis);
    type Error = Error;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        transaction.affords_selection(&self.0, budget, |_| 1)
    }

    fn run(self, transaction: &mut Transaction) -> Result<Self::Output, Error> {
        Ok((self.1(transaction.select(&self.0)), transaction.now))
    }
}

/// Finds one group or all, each with the number of its users. The highest id comes first.
struct GroupQuery(u32);

impl Job for GroupQuery {
    type Output = (Large<(Arc<Group>, usize)>, Millis);
    type Error = Error;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        self.0 != ALL_GROUPS || budget.spend(transaction.view.groups.size())
    }

    fn run(
        self,
        Transaction { view, index, now, .. }: &mut Transaction,
    ) -> Result<Self::Output, Error> {
        let all = (self.0 == ALL_GROUPS).then(|| view.groups.values());
        let groups = all.into_iter().flatten().chain(view.groups.get(&self.0));
        let mut groups =
            Vec::from_iter(groups.map(|it| (Arc::clone(it), index.uses(Referent::Group(it.id)))));
        groups.sort_by_cached_key(|(group, _)| Reverse(group.id));
        Ok((Large(groups), *now))
    }
}

impl FlowTables {
    /// By table and then by priority.
    pub async fn flow_stats(
        &self,
        selector: Selector,
    ) -> Result<impl Iterator<Item = FlowStats> + Send + use<>, Error> {
        let (rules, now) =
            self.perform(RuleQuery(selector, |rules| Large(sort_for_dump(rules)))).await?;
        Ok(rules.into_popped().map(move |rule| rule.stats(now)))
    }

    pub async fn aggregate_stats(&self, selector: Selector) -> Result<AggregateStats, Error> {
        Ok(self.perform(RuleQuery(selector, aggregate)).await?.0)
    }

    pub async fn group_descs(
        &self,
        id: u32,
    ) -> Result<impl Iterator<Item = GroupDesc> + use<>, Error> {
        let (groups, _) = self.perform(GroupQuery(id)).await?;
        Ok(groups.into_popped().map(|(group, _)| group.desc()))
    }

    pub async fn group_stats(
        &self,
        id: u32,
    ) -> Result<impl Iterator<Item = GroupStats> + use<>, Error> {
        let (groups, now) = self.perform(GroupQuery(id)).await?;
        Ok(groups.into_popped().map(move |(group, uses)| GroupStats {
            id: group.id,
            references: uses as u32,
            counts: group.counters.get(),
            duration: Some(age(group.created, now)),
            buckets: group.buckets.iter().map(|bucket| bucket.counters.get()).collect(),
        }))
    }
}
