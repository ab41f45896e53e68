//! The transactions that no request asks for: emptying the tables, following their settings,
//! rebuilding worn classifiers, and expiry.

use std::collections::BTreeMap;
use std::mem;

use flow::Subfield;
use openflow::{
    ALL_GROUPS, ALL_METERS, ALL_TABLES, Change, Error, FlowCommand, FlowMod, GroupCommand,
    GroupDesc, GroupMod, Selector,
};

use super::eviction::Evictor;
use super::jobs::{Budget, FlowTables, Job, RULE_CHANGE};
use super::transaction::Transaction;
use super::{BridgeMut, tables};
use crate::SharedSwitch;

/// What is to be done before the bridge's next transaction.
#[derive(Default)]
pub(super) struct Upkeep {
    /// Everything is to be deleted, and these rules added.
    reset: Option<Vec<FlowMod>>,
    settings: Option<Limits>,
    /// Tables that are over their limit are to evict rules now.
    evicts_excess: bool,
    rebuilds: bool,
}

/// By table.
struct Limits {
    most_rules: BTreeMap<u8, usize>,
    /// The fields of the eviction groups, for the tables that evict.
    evictors: BTreeMap<u8, Vec<Subfield>>,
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
        let is_affected = |Limits { most_rules, evictors }: &Limits| {
            !most_rules.is_empty() || !evictors.is_empty() || !index.evictors.is_empty()
        };
        let touches_all = self.reset.is_some() || self.settings.as_ref().is_some_and(is_affected);
        let all = index.len() + index.bucket_count() + view.groups.size() + view.meters.size();
        !self.rebuilds && (!touches_all || budget.spend(RULE_CHANGE * all))
    }

    fn run(self, transaction: &mut Transaction) -> Result<(), Error> {
        if let Some(Limits { most_rules, evictors }) = self.settings {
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
            tables(ALL_TABLES).for_each(|table| _ = transaction.make_room(table, 0));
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
pub(super) struct Expiry;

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

impl BridgeMut<'_> {
    /// Deletes all rules, groups and meters, and adds `rules`, in one step. With large tables that
    /// takes until [`finish_upkeep`], but it comes before any later request.
    pub fn reset_tables(&mut self, rules: Vec<FlowMod>) {
        self.order_upkeep(|upkeep| upkeep.reset = Some(rules));
    }

    /// Brings the index in line with the tables' limits and eviction settings.
    pub(super) fn review_limits(&mut self, evicts_excess: bool) {
        let limits = tables(ALL_TABLES).filter_map(|id| Some((id, self.table_limit(id)?)));
        let evictors = tables(ALL_TABLES).filter_map(|id| Some((id, self.eviction_groups(id)?)));
        let settings = Some(Limits { most_rules: limits.collect(), evictors: evictors.collect() });
        self.order_upkeep(|upkeep| {
            upkeep.settings = settings;
            upkeep.evicts_excess |= evicts_excess;
        });
    }

    #[inline]
    pub(super) fn note_worn_tables(&mut self) {
        if !self.view.tables.iter().all(|table| table.rules.is_compiled()) {
            self.bridge.upkeep.rebuilds = true;
            self.common.upkeep_due.notify_one();
        }
    }

    fn order_upkeep(&mut self, edit: impl FnOnce(&mut Upkeep)) {
        edit(&mut self.bridge.upkeep);
        if let Some(upkeep) = self.take_upkeep()
            && let Err(upkeep) = self.try_quickly(upkeep, None)
        {
            self.bridge.upkeep = upkeep;
            self.common.upkeep_due.notify_one();
        }
    }

    pub(super) fn take_upkeep(&mut self) -> Option<Upkeep> {
        self.upkeep.is_due().then(|| mem::take(&mut self.bridge.upkeep))
    }
}

fn tables_where(switch: &SharedSwitch, wanted: impl Fn(&super::Bridge) -> bool) -> Vec<FlowTables> {
    let bridges =
        switch.borrow().bridges().filter(|it| wanted(it)).map(|it| it.id()).collect::<Vec<_>>();
    bridges.into_iter().map(|bridge| FlowTables::new(switch.clone(), bridge)).collect()
}

/// Ends once the tables are as the bridges' settings want them.
pub async fn finish_upkeep(switch: &SharedSwitch) {
    for tables in tables_where(switch, |bridge| bridge.upkeep.is_due() || bridge.is_in_upkeep) {
        _ = tables.in_turn(async |_| ()).await;
    }
}

/// A bridge that is busy is left for the next time.
pub(crate) async fn expire_rules(switch: &SharedSwitch) {
    let now = switch.borrow().clock().now();
    let is_due = |bridge: &super::Bridge| {
        bridge.is_free() && bridge.index.as_ref().is_some_and(|it| it.due(now).next().is_some())
    };
    for tables in tables_where(switch, is_due) {
        _ = tables.perform(Expiry).await;
    }
}
