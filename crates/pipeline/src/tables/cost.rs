//! OpenFlow's requests as jobs, and what each may cost.

use std::ops::ControlFlow::{Break, Continue};
use std::slice;

use flow::PortNo;
use openflow::*;

use super::flows::table_for_adding;
use super::job::{Budget, Job, RULE_CHANGE};
use super::learning::any_learn;
use super::referent::Referent;
use super::transaction::Transaction;
use crate::rule::Rule;

impl Job for Change {
    type Output = ();
    type Error = Error;

    #[inline]
    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        budget.spend(RULE_CHANGE)
            && match self {
                Self::Flow(request) => transaction.affords_flow_mod(request, budget),
                Self::Group(request) => transaction.affords_group_mod(request, budget),
                Self::Port(_) | Self::PacketOut(_) => true,
            }
    }

    #[inline]
    fn run(self, transaction: &mut Transaction) -> Result<()> {
        transaction.apply(self)
    }

    #[inline]
    fn ports(&self) -> &[PortNo] {
        match self {
            Self::Port(request) => slice::from_ref(&request.port),
            _ => &[],
        }
    }
}

/// Deletes one meter or all, with the rules that use them.
pub struct MeterDeletion(pub u32);

impl Job for MeterDeletion {
    type Output = ();
    type Error = Error;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        match self.0 {
            ALL_METERS => budget.spend(transaction.cost_of_all() + transaction.view.meters.size()),
            id => transaction.affords_removing_users(Referent::Meter(id), budget),
        }
    }

    fn run(self, transaction: &mut Transaction) -> Result<()> {
        transaction.delete_meter(self.0);
        Ok(())
    }
}

impl Transaction {
    fn cost_of_all(&self) -> usize {
        RULE_CHANGE * self.index.len()
    }

    /// Removing a rule with `learn(delete_learned)` also removes the rules that it has learned, which
    /// at worst are all of the bridge's.
    #[inline]
    pub(super) fn cost_of_removing(&self, rule: &Rule) -> usize {
        if any_learn(&rule.actions, |it| it.delete_learned) {
            self.cost_of_all()
        } else {
            RULE_CHANGE
        }
    }

    fn affords_removing_users(&self, referent: Referent, budget: &mut Budget) -> bool {
        self.index.referrers(referent).all(|rule| budget.spend(self.cost_of_removing(rule)))
    }

    #[inline]
    fn affords_flow_mod(&self, request: &FlowMod, budget: &mut Budget) -> bool {
        let FlowMod { selector, priority, command, .. } = request;
        // Each rule that is modified gets a copy of the actions.
        let cost = |rule: &Rule| self.cost_of_removing(rule) + request.actions.len();
        let affords_selected = match command {
            FlowCommand::Modify | FlowCommand::Delete => {
                self.affords_selection(selector, budget, cost)
            }
            _ if !self.index.has_delete_learned() => true,
            _ => self.select_strictly(selector, *priority).all(|rule| budget.spend(cost(rule))),
        };
        affords_selected && (command.is_delete() || self.affords_adding(request, budget))
    }

    #[inline]
    fn affords_adding(&self, request: &FlowMod, budget: &mut Budget) -> bool {
        let id = table_for_adding(request);
        let Some(table) = self.view.table(id) else { return true };
        let mut spend = |cost| if budget.spend(cost) { Continue(()) } else { Break(()) };
        // Evicting may have to look at every rule, and a `learn` action with a limit counts a class.
        let is_full = self.index.limits.get(&id).is_some_and(|limit| table.rules.len() >= *limit);
        let may_look_at_all = is_full && self.index.evictors.contains_key(&id)
            || any_learn(&request.actions, |it| it.limit != 0);
        (!may_look_at_all || spend(self.index.len()).is_continue())
            && (!request.flags.contains(FlowFlags::CHECK_OVERLAP)
                || table
                    .rules
                    .try_for_each_near(&request.selector.matching, |_| spend(1))
                    .is_continue())
    }

    fn affords_group_mod(&self, request: &GroupMod, budget: &mut Budget) -> bool {
        let (id, groups) = (request.group.id, &self.view.groups);
        let buckets =
            request.group.buckets.len() + groups.get(&id).map_or(0, |it| it.buckets.len());
        match (request.command, id) {
            (GroupCommand::Delete, ALL_GROUPS) => {
                let groups = groups.size() + self.index.bucket_count();
                budget.spend(self.cost_of_all() + RULE_CHANGE * groups)
            }
            (GroupCommand::Delete, _) => {
                budget.spend(buckets) && self.affords_removing_users(Referent::Group(id), budget)
            }
            _ => budget.spend(RULE_CHANGE * buckets),
        }
    }
}
