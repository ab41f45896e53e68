//! The flow monitors of one connection.
//!
//! A reader that lags is paused. It then hears only of the deletion of rules that it knows, and
//! the latest state of other changed rules is kept for when it has caught up. So what is held for
//! it is bounded by the size of the tables, however long they churn.

use std::collections::{BTreeMap, HashMap};

use flow::{Action, PackedMatch, PortNo};
use openflow::*;
use switch::RuleChange;

/// The most monitors of one connection.
const MAX_MONITORS: usize = 1024;
/// How many changes are written before the reader's progress is looked at again.
pub const CHANGES_PER_STEP: usize = 1024;

type RuleId = (u8, u16, PackedMatch);

/// A change that has been held back.
struct Held {
    update: RuleUpdate,
    /// Whether the reader may know an earlier state of the rule.
    is_known: bool,
}

#[derive(Default)]
pub struct Monitors {
    all: BTreeMap<u32, MonitorRequest>,
    is_paused: bool,
    held: HashMap<RuleId, Held>,
}

fn id_of(rule: &FlowStats) -> RuleId {
    (rule.table, rule.priority, rule.matching.clone())
}

impl Monitors {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Carries out all of `requests`, or none.
    pub fn apply(&mut self, requests: &[MonitorRequest]) -> Result<()> {
        let mut all = self.all.clone();
        for request in requests {
            match (request.command, all.remove(&request.id)) {
                (MonitorCommand::Add, Some(_)) => return Err(Error::OFPMOFC_MONITOR_EXISTS),
                (MonitorCommand::Modify | MonitorCommand::Delete, None) => {
                    return Err(Error::OFPMOFC_UNKNOWN_MONITOR);
                }
                (MonitorCommand::Delete, Some(_)) => {}
                _ if all.len() >= MAX_MONITORS => return Err(Error::OFPBRC_EPERM),
                _ => _ = all.insert(request.id, request.clone()),
            }
        }
        self.all = all;
        Ok(())
    }

    /// The updates to send for `changes`. `own` is the xid of the reader's request, if that made them.
    ///
    /// While the reader is paused, an addition or modification is held back instead, and replaces
    /// any held state of the same rule. A deletion is sent even then, unless the reader has never
    /// been sent the rule. The reader's own changes become one abbreviated update unless a monitor
    /// asks for them in full.
    pub fn updates(&mut self, changes: &[RuleChange], own: Option<u32>) -> Vec<FlowUpdate> {
        let (mut updates, mut abbreviated) = (Vec::new(), None);
        for change in changes {
            let flags = self.interest_in(change);
            let is_deletion = change.update.event == RuleEvent::Deleted;
            let held = (!self.held.is_empty())
                .then(|| self.held.remove(&id_of(&change.update.rule)))
                .flatten();
            let is_new = change.update.event == RuleEvent::Added && change.old_actions.is_none();
            let is_known = held.as_ref().map_or(!is_new, |held| held.is_known);
            let mut update = change.update.clone();
            if let Some(held) = held.filter(|_| !is_deletion) {
                // This rule has yet to be sent, so its latest state replaces the held one.
                let keeps_actions =
                    flags.contains(MonitorFlags::ACTIONS) || !held.update.rule.actions.is_empty();
                update.event = held.update.event;
                self.hold(with_actions(update, keeps_actions), is_known);
            } else if flags.is_empty() || is_deletion && !is_known {
                continue;
            } else if self.is_paused && !is_deletion {
                self.hold(with_actions(update, flags.contains(MonitorFlags::ACTIONS)), is_known);
            } else if own.is_some()
                && !flags.intersects(MonitorFlags::OWN | MonitorFlags::NO_ABBREV)
            {
                abbreviated = own;
            } else {
                updates.push(FlowUpdate::Rule(with_actions(
                    update,
                    flags.contains(MonitorFlags::ACTIONS),
                )));
            }
        }
        updates.extend(abbreviated.map(FlowUpdate::Abbreviated));
        updates
    }

    fn hold(&mut self, update: RuleUpdate, is_known: bool) {
        self.held.insert(id_of(&update.rule), Held { update, is_known });
    }

    /// The flags of all the monitors that want to hear of `change`.
    fn interest_in(&self, RuleChange { update, old_actions }: &RuleChange) -> MonitorFlags {
        let rule = &update.rule;
        let wanting = self.all.values().filter(|MonitorRequest { flags, selector, .. }| {
            let outputs = |actions: &[Action]| {
                Action::any(actions, &mut |it| it.outputs_to(selector.out_port))
            };
            let filter = Selector { out_group: selector.out_group, ..Selector::default() };
            flags.contains(update.event.flag())
                && (selector.table == ALL_TABLES || selector.table == rule.table)
                && selector.matching.selects(&rule.matching)
                && filter.admits(0, &rule.actions)
                && (selector.out_port == PortNo::ANY
                    || outputs(&rule.actions)
                    || old_actions.as_deref().is_some_and(outputs))
        });
        wanting.map(|monitor| monitor.flags).collect()
    }

    /// Says whether the monitors were running until now.
    pub fn pause(&mut self) -> bool {
        !std::mem::replace(&mut self.is_paused, true)
    }

    /// For a paused reader that has read everything: some of what was held back, and whether that
    /// ends the pause.
    pub fn catch_up(&mut self) -> Option<(Vec<FlowUpdate>, bool)> {
        if !self.is_paused {
            return None;
        }
        let step = self.held.extract_if(|_, _| true).take(CHANGES_PER_STEP);
        let updates = step.map(|(_, held)| FlowUpdate::Rule(held.update)).collect();
        self.is_paused = !self.held.is_empty();
        if !self.is_paused {
            self.held.shrink_to_fit();
        }
        Some((updates, !self.is_paused))
    }
}

pub fn with_actions(mut update: RuleUpdate, wanted: bool) -> RuleUpdate {
    if !wanted {
        update.rule.actions = Box::default();
    }
    update
}
