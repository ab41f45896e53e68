//! What a transaction has done to rules, for each connection to read at its own pace.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use datapath::Millis;
use flow::Action;
use openflow::{FlowFlags, FlowRemoved, RemovalReason, RuleEvent, RuleUpdate};
use tokio::sync::Notify;

use crate::BridgeId;
use crate::reclaim::Large;
use crate::rule::Rule;

#[derive(Debug)]
pub(crate) enum Step {
    Added(Arc<Rule>),
    Replaced { old: Arc<Rule>, new: Arc<Rule>, event: RuleEvent },
    Removed(Arc<Rule>, RemovalReason),
}

impl Step {
    /// The rule that it took out, and the one that it put in.
    #[inline]
    pub fn rules(&self) -> [Option<&Arc<Rule>>; 2] {
        match self {
            Self::Added(new) => [None, Some(new)],
            Self::Replaced { old, new, .. } => [Some(old), Some(new)],
            Self::Removed(old, _) => [Some(old), None],
        }
    }

    /// The removal, if the rule has asked for it to be reported.
    pub fn reported_removal(&self) -> Option<(&Rule, RemovalReason)> {
        let Self::Removed(rule, reason) = self else { return None };
        rule.flags.contains(FlowFlags::SEND_FLOW_REM).then_some((rule, *reason))
    }

    /// What a flow monitor is told, if anything.
    fn change(&self, now: Millis) -> Option<RuleChange> {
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

#[derive(Clone, Debug)]
pub struct RuleChange {
    pub update: RuleUpdate,
    /// Those of the rule that was modified or replaced.
    pub old_actions: Option<Box<[Action]>>,
}

/// The request that has made a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Author {
    pub connection: u64,
    pub xid: u32,
}

/// The steps of one transaction. A clone is cheap, and nothing is encoded until it is read.
#[derive(Clone, Debug)]
pub struct RuleEvents {
    pub(crate) steps: Arc<Large<Step>>,
    pub(crate) now: Millis,
    pub author: Option<Author>,
}

impl RuleEvents {
    pub fn step_count(&self) -> usize {
        self.steps.len()
    }

    pub fn changes(&self, steps: Range<usize>) -> impl Iterator<Item = RuleChange> {
        self.steps[steps].iter().filter_map(|step| step.change(self.now))
    }

    pub fn removals(&self, steps: Range<usize>) -> impl Iterator<Item = FlowRemoved> {
        let removals = self.steps[steps].iter().filter_map(Step::reported_removal);
        removals.map(|(rule, reason)| FlowRemoved { reason, rule: rule.stats(self.now) })
    }
}

/// The transactions whose removals are to be reported once their rules' last packets have been counted.
#[derive(Default)]
pub(crate) struct Removals {
    waiting: VecDeque<(BridgeId, RuleEvents)>,
    /// How many have been taken so far.
    taken: usize,
    pub arrivals: Rc<Notify>,
}

impl Removals {
    pub fn push(&mut self, bridge: BridgeId, events: RuleEvents) {
        self.waiting.push_back((bridge, events));
        self.arrivals.notify_one();
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The number that the next one will get.
    pub fn end(&self) -> usize {
        self.taken + self.waiting.len()
    }

    /// The oldest, if its number is below `end`.
    pub fn pop_before(&mut self, end: usize) -> Option<(BridgeId, RuleEvents)> {
        let oldest = (self.taken < end).then(|| self.waiting.pop_front())??;
        self.taken += 1;
        Some(oldest)
    }
}
