//! Changes that packets see all at once or not at all.

use std::cmp::Ordering;
use std::sync::Arc;

use datapath::{Change as Invalidation, Millis};
use flow::PackedMatch;
use openflow::{
    Change, Error, FlowFlags, NO_BUFFER, PacketOut, PortMod, RemovalReason, RuleEvent, RuleUpdate,
};

use super::index::Referent;
use super::{Bridge, BridgeMut, TABLES};
use crate::journal::Entry;
use crate::rule::{Rule, Stored};
use crate::snapshot::BridgeView;
use crate::tag::Subject;
use crate::translate::{Job, Metadata};
use crate::{Event, RuleChange};

/// With more new rules than this in one table, all megaflows that used the table are retired.
const MAX_PRECISE_ADDITIONS: usize = 1024;

enum Step {
    Added(Arc<Rule>),
    Replaced { old: Arc<Rule>, new: Arc<Rule>, event: RuleEvent },
    Removed(Arc<Rule>, RemovalReason),
}

impl Step {
    /// What a flow monitor is told, if anything.
    fn report(&self, now: Millis) -> Option<RuleChange> {
        let (event, rule, reason, old) = match self {
            Self::Added(rule) => (RuleEvent::Added, rule, None, None),
            Self::Replaced { old, new, event: RuleEvent::Modified }
                if (old.cookie, &old.actions) == (new.cookie, &new.actions) =>
            {
                return None;
            }
            Self::Replaced { old, new, event } => (*event, new, None, Some(old)),
            Self::Removed(rule, reason) => (RuleEvent::Deleted, rule, Some(*reason), None),
        };
        Some(RuleChange {
            update: RuleUpdate { event, reason: reason.unwrap_or_default(), rule: rule.stats(now) },
            old_actions: old.map(|old| old.actions.clone()),
        })
    }
}

pub(super) struct Transaction<'a, 'b> {
    pub owner: &'a mut BridgeMut<'b>,
    before: Arc<BridgeView>,
    steps: Vec<Step>,
    /// How many of the steps have had the learned rules that they orphan deleted.
    pub orphans_deleted: usize,
    pub invalidations: Vec<Invalidation>,
    /// The groups and meters that have changed.
    pub touched: Vec<Referent>,
    port_mods: Vec<PortMod>,
    /// Each with the tables as they were when it came.
    packet_outs: Vec<(PacketOut, Arc<BridgeView>)>,
}

impl<'b> BridgeMut<'b> {
    pub(super) fn begin(&mut self) -> Transaction<'_, 'b> {
        Transaction {
            before: Arc::clone(&self.view),
            owner: self,
            steps: Vec::new(),
            orphans_deleted: 0,
            invalidations: Vec::new(),
            touched: Vec::new(),
            port_mods: Vec::new(),
            packet_outs: Vec::new(),
        }
    }

    /// Makes all of `changes`, or none. It takes no more of them after the one at fault.
    pub fn apply(&mut self, changes: impl IntoIterator<Item = Change>) -> Result<(), Error> {
        let mut transaction = self.begin();
        for change in changes {
            if let Err(error) = transaction.apply(change) {
                transaction.roll_back();
                return Err(error);
            }
        }
        transaction.commit();
        Ok(())
    }

    pub fn apply_one(&mut self, change: Change) -> Result<(), Error> {
        self.apply([change])
    }
}

impl Transaction<'_, '_> {
    pub fn bridge(&mut self) -> &mut Bridge {
        self.owner.bridge
    }

    fn apply(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::Flow(request) => self.modify_flows(request)?,
            Change::Group(request) => self.modify_group(request)?,
            Change::Port(request) => {
                self.configure_port(&request)?;
                self.port_mods.push(request);
            }
            Change::PacketOut(request) if request.buffer_id != NO_BUFFER => {
                return Err(Error::OFPBRC_BUFFER_UNKNOWN);
            }
            Change::PacketOut(request) => {
                self.owner.check_referents(&request.actions)?;
                self.owner.check_tlvs(&request.tlvs)?;
                self.compile();
                self.packet_outs.push((*request, Arc::clone(&self.owner.view)));
            }
        }
        // Not only at the commit: a later change may bring a `learn` action with the same cookie.
        self.delete_orphans();
        Ok(())
    }

    pub fn add(&mut self, rule: Rule) {
        let rule = Arc::new(rule);
        self.link(&rule);
        self.steps.push(Step::Added(rule));
    }

    /// The two must have the same table, match and rank.
    pub fn replace(&mut self, old: Arc<Rule>, new: Rule, event: RuleEvent) {
        let new = Arc::new(new);
        self.unlink(&old);
        self.link(&new);
        self.steps.push(Step::Replaced { old, new, event });
    }

    pub fn remove(&mut self, rule: Arc<Rule>, reason: RemovalReason) {
        self.unlink(&rule);
        self.steps.push(Step::Removed(rule, reason));
    }

    fn link(&mut self, rule: &Arc<Rule>) {
        self.bridge().index.insert(rule);
        self.bridge().view_mut().table_mut(rule.table).rules.insert(Stored(Arc::clone(rule)));
    }

    fn unlink(&mut self, rule: &Arc<Rule>) {
        self.bridge().index.remove(rule);
        self.bridge().view_mut().table_mut(rule.table).rules.remove(&Stored(Arc::clone(rule)));
    }

    /// Makes the tables quick to search again.
    pub fn compile(&mut self) {
        for table in 0..self.owner.view.tables.len() {
            if !self.owner.view.tables[table].rules.is_compiled() {
                self.bridge().view_mut().table_mut(table as u8).rules.compile();
            }
        }
    }

    fn roll_back(self) {
        let bridge = &mut *self.owner.bridge;
        bridge.view = self.before;
        for step in self.steps.iter().rev() {
            if let Step::Added(new) | Step::Replaced { new, .. } = step {
                bridge.index.remove(new);
            }
            if let Step::Removed(old, _) | Step::Replaced { old, .. } = step {
                bridge.index.insert(old);
            }
        }
    }

    /// The rule that a step took out, and the one that it put in.
    pub fn step(&self, index: usize) -> Option<[Option<&Arc<Rule>>; 2]> {
        Some(match self.steps.get(index)? {
            Step::Added(new) => [None, Some(new)],
            Step::Replaced { old, new, .. } => [Some(old), Some(new)],
            Step::Removed(old, _) => [Some(old), None],
        })
    }

    pub fn commit(mut self) {
        self.delete_orphans();
        self.count_limited_classes();
        self.compile();
        self.list_affected();
        self.record();
        let (owner, id) = (self.owner, self.before.id);
        if !Arc::ptr_eq(&self.before, &owner.view) {
            owner.publish(&self.invalidations);
        }
        if owner.is_watched && !self.steps.is_empty() {
            let now = owner.clock.now();
            owner.bridge.notify(&Event::Rules(
                self.steps.iter().filter_map(|step| step.report(now)).collect(),
            ));
        }
        owner.bridge.report_vacancies();
        for step in self.steps {
            if let Step::Removed(rule, reason) = step
                && rule.flags.contains(FlowFlags::SEND_FLOW_REM)
            {
                owner.common.removed.push((id, rule, reason));
                owner.common.removals.notify_one();
            }
        }
        self.port_mods.iter().for_each(|request| owner.finish_port_mod(request));
        for (PacketOut { packet, metadata, tlvs, actions, .. }, tables) in self.packet_outs {
            let tables = Some(tables).filter(|tables| !Arc::ptr_eq(tables, &owner.view));
            let metadata = Box::new(Metadata { key: metadata, tlvs });
            owner.inject(&packet, Job::PacketOut { bridge: id, tables, metadata, actions });
        }
    }

    fn record(&mut self) {
        let owner = &mut *self.owner;
        if let Some(unsent) = &mut owner.bridge.unsent_rules {
            unsent.extend(self.steps.iter().map(|step| match step {
                Step::Added(new) | Step::Replaced { new, .. } => (true, Arc::clone(new)),
                Step::Removed(old, _) => (false, Arc::clone(old)),
            }));
        }
        let mut entries: Vec<_> =
            self.port_mods.iter().filter_map(|it| owner.bridge.note_port_mod(it)).collect();
        if owner.journal().is_none() {
            return;
        }
        entries.extend(self.touched.iter().filter_map(|referent| match *referent {
            Referent::Group(id) => Some(owner.group_entry(id)),
            Referent::Meter(id) => Some(owner.meter_entry(id)),
            _ => None,
        }));
        entries.extend(self.steps.iter().map(|step| match step {
            Step::Added(new) | Step::Replaced { new, .. } => Entry::Rule(Arc::clone(new)),
            Step::Removed(old, _) => Entry::RuleGone(old.serial()),
        }));
        let new_rules = self.steps.iter().filter(|step| matches!(step, Step::Added(_))).count();
        owner.record(entries, new_rules);
    }

    fn list_affected(&mut self) {
        let id = self.before.id;
        let mut additions = [0; TABLES];
        for step in &self.steps {
            let change = match step {
                Step::Removed(old, _) | Step::Replaced { old, .. } => {
                    Subject::Rule(old.rank).change(id)
                }
                Step::Added(rule) => {
                    let (table, count) = (
                        Subject::Table(rule.table).tag(id),
                        &mut additions[usize::from(rule.table)],
                    );
                    *count += 1;
                    match (*count).cmp(&MAX_PRECISE_ADDITIONS) {
                        Ordering::Less => Invalidation::NewRule {
                            table,
                            rank: rule.rank,
                            matching: rule.matching.clone(),
                        },
                        Ordering::Equal => Invalidation::NewRule {
                            table,
                            rank: u64::MAX,
                            matching: PackedMatch::default(),
                        },
                        Ordering::Greater => continue,
                    }
                }
            };
            self.invalidations.push(change);
        }
    }
}
