//! What a transaction has done to one rule.

use std::sync::Arc;

use flow::Action;
use megaflow::Millis;
use openflow::{FlowFlags, RemovalReason, RuleEvent, RuleUpdate};

use crate::rule::Rule;

#[derive(Debug)]
pub enum Step {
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
    pub fn change(&self, now: Millis) -> Option<RuleChange> {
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
