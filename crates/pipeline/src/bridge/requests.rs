//! OpenFlow's requests as [jobs](super::jobs): what each may cost, and how it is carried out.

use std::ops::ControlFlow::{Break, Continue};
use std::slice;

use flow::PortNo;
use openflow::*;

use super::flows::table_for_adding;
use super::index::Referent;
use super::jobs::{Budget, FlowTables, Job, RULE_CHANGE};
use super::learning::any_learn;
use super::transaction::Transaction;
use super::{BridgeMut, meters};
use crate::reclaim::free_in_background;
use crate::rule::Rule;

/// Changes are kept in blocks of this many. A commit frees them one by one, so the new rules can
/// reuse their memory instead of faulting in more.
const BLOCK: usize = 256;

/// Changes that are to be made all together or not at all.
#[derive(Default)]
pub struct Changes {
    blocks: Vec<Vec<Change>>,
    ports: Vec<PortNo>,
}

/// Why none of some [`Changes`] was made.
#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The number of the one at fault, from 0.
    pub change: Option<usize>,
    pub error: Error,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { change: None, error }
    }
}

impl Changes {
    #[inline]
    pub fn push(&mut self, change: Change) {
        self.ports.extend(change.ports());
        let block = match self.blocks.last_mut() {
            Some(block) if block.len() < BLOCK => block,
            Some(_) => self.blocks.push_mut(Vec::with_capacity(BLOCK)),
            None => self.blocks.push_mut(Vec::new()),
        };
        block.push(change);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.blocks.iter().flatten()
    }
}

impl FromIterator<Change> for Changes {
    fn from_iter<I: IntoIterator<Item = Change>>(all: I) -> Self {
        let mut changes = Self::default();
        all.into_iter().for_each(|change| changes.push(change));
        changes
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        if self.blocks.len() * BLOCK >= crate::reclaim::MANY {
            free_in_background(std::mem::take(&mut self.blocks));
        }
    }
}

impl Job for Changes {
    type Output = ();
    type Error = Refusal;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        self.iter().all(|change| change.is_quick(transaction, budget))
    }

    fn run(mut self, transaction: &mut Transaction) -> Result<(), Refusal> {
        let mut changes = std::mem::take(&mut self.blocks).into_iter().flatten().enumerate();
        changes.try_for_each(|(number, change)| {
            transaction.apply(change).map_err(|error| Refusal { change: Some(number), error })
        })
    }

    fn ports(&self) -> &[PortNo] {
        &self.ports
    }
}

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

struct MeterDeletion(u32);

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

    /// A rule can take the rules that it has taught with it, and those may be all that there are.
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
            _ if !self.index.has_keepers() => true,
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

impl BridgeMut<'_> {
    /// Makes all of `changes`, or none, on this thread. It fails if a transaction is under way.
    pub fn apply(&mut self, changes: impl IntoIterator<Item = Change>) -> Result<()> {
        let changes = Changes::from_iter(changes);
        let ports = changes.ports.clone();
        self.transact(&ports, |transaction| changes.run(transaction)).map_err(|it| it.error)
    }

    pub fn apply_one(&mut self, change: Change) -> Result<()> {
        self.apply([change])
    }
}

impl FlowTables {
    #[inline]
    pub async fn apply(&self, change: Change) -> Result<()> {
        let has_port_mods = !change.ports().is_empty();
        self.perform(change).await?;
        if has_port_mods {
            self.set_admin_states().await;
        }
        Ok(())
    }

    pub async fn apply_all(&self, changes: Changes) -> Result<(), Refusal> {
        self.perform(changes).await?;
        self.set_admin_states().await;
        Ok(())
    }

    pub async fn modify_meter(&self, request: MeterMod) -> Result<()> {
        if request.command != MeterCommand::Delete {
            return self.exclusively(|bridge| bridge.modify_meter(request)).await;
        }
        meters::check_id(&request)?;
        self.perform(MeterDeletion(request.meter.id)).await
    }

    pub async fn modify_table(&self, request: TableMod) -> Result<()> {
        self.exclusively(move |bridge| bridge.modify_table(request)).await
    }
}
