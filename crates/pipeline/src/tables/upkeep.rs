//! The transactions that no request asks for: emptying the tables, following their settings,
//! rebuilding worn classifiers, and expiry.

use std::collections::BTreeMap;

use flow::Subfield;
use openflow::{
    ALL_GROUPS, ALL_METERS, ALL_TABLES, Change, Error, FlowCommand, FlowMod, GroupCommand,
    GroupDesc, GroupMod, Selector,
};

use super::eviction::Evictor;
use super::job::{Budget, Job, RULE_CHANGE};
use super::limits::table_range;
use super::transaction::Transaction;

/// What is to be done before the bridge's next transaction.
#[derive(Default)]
pub struct Upkeep {
    /// Everything is to be deleted, and these rules added.
    pub reset: Option<Vec<FlowMod>>,
    pub settings: Option<TableLimits>,
    /// Tables that are over their limit are to evict rules now.
    pub evicts_excess: bool,
    /// Some classifier has seen so many changes that it should be built anew.
    pub rebuilds: bool,
}

/// By table.
pub struct TableLimits {
    pub most_rules: BTreeMap<u8, usize>,
    /// The fields of the eviction groups, for the tables that evict.
    pub evictors: BTreeMap<u8, Vec<Subfield>>,
}

impl Upkeep {
    #[inline]
    pub fn is_due(&self) -> bool {
        self.reset.is_some() || self.settings.is_some() || self.rebuilds
    }
}

impl Job for Upkeep {
    type Output = ();
    type Error = Error;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        let Transaction { view, index, .. } = transaction;
        let is_affected = |TableLimits { most_rules, evictors }: &TableLimits| {
            !most_rules.is_empty() || !evictors.is_empty() || !index.evictors.is_empty()
        };
        let touches_all = self.reset.is_some() || self.settings.as_ref().is_some_and(is_affected);
        let all = index.len() + index.bucket_count() + view.groups.size() + view.meters.size();
        !self.rebuilds && (!touches_all || budget.spend(RULE_CHANGE * all))
    }

    fn run(self, transaction: &mut Transaction) -> Result<(), Error> {
        if let Some(TableLimits { most_rules, evictors }) = self.settings {
            transaction.index.limits = most_rules;
            transaction.set_evictors(evictors);
        }
        if let Some(rules) = self.reset {
            let group = GroupDesc { id: ALL_GROUPS, ..GroupDesc::default() };
            transaction.apply(Change::Flow(FlowMod::new(FlowCommand::Delete)))?;
            transaction.modify_group(GroupMod {
                command: GroupCommand::Delete,
                group,
                ..GroupMod::default()
            })?;
            transaction.delete_meter(ALL_METERS);
            for rule in rules {
                // The tables must be emptied even if one has no room at all.
                if let Err(error) = transaction.modify_flows(rule) {
                    let name = &transaction.view.name;
                    tracing::warn!(target: "connmgr", "{name}: could not add the default rule ({error})");
                }
            }
        }
        if self.evicts_excess {
            table_range(ALL_TABLES).for_each(|table| _ = transaction.make_room(table, 0));
        }
        Ok(())
    }
}

impl Transaction {
    fn set_evictors(&mut self, wanted: BTreeMap<u8, Vec<Subfield>>) {
        self.index.evictors.retain(|table, evictor| wanted.get(table) == Some(&evictor.fields));
        for (table, fields) in wanted {
            if !self.index.evictors.contains_key(&table) {
                let mut evictor = Evictor::new(fields);
                let rules = self.select(&Selector { table, ..Selector::default() });
                rules.iter().for_each(|rule| evictor.insert(rule));
                self.index.evictors.insert(table, evictor);
            }
        }
    }
}

/// Removes the rules whose time is up.
pub struct Expiry;

impl Job for Expiry {
    type Output = ();
    type Error = Error;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        let mut due = transaction.index.due(transaction.now);
        due.all(|rule| budget.spend(transaction.cost_of_removing(rule)))
    }

    fn run(self, transaction: &mut Transaction) -> Result<(), Error> {
        let expired = transaction.index.expired(transaction.now, usize::MAX);
        expired.into_iter().for_each(|(rule, reason)| transaction.remove(rule, reason));
        Ok(())
    }
}
